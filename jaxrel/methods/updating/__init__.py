"""Bayesian updating of pf by subset simulation."""
