"""Surrogates on their own: fit them to any data, and predict. Only `__all__` is public."""

from jaxrel.surrogates.fits import PLS, GaussianProcess, PCKriging, PolynomialChaos

__all__ = ["PLS", "GaussianProcess", "PCKriging", "PolynomialChaos"]
