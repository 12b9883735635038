"""Importance sampling, and `estimate`, which builds on it."""
