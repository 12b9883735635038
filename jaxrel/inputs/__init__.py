"""Distributions, and the map from standard normal space to what g receives."""
