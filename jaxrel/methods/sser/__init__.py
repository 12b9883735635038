"""Stochastic spectral embedding-based reliability."""
