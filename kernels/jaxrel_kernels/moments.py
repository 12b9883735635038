"""The mean of positive numbers that arrive as logarithms, a few at a time, and its error."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.fusion import sums


class Moments(NamedTuple):
    """Sums of powers of the numbers, each divided by exp(`log_unit`)."""

    log_unit: Array
    n_terms: Array
    first: Array
    second: Array
    fourth: Array

    @classmethod
    def zero(cls) -> Self:
        return cls(jnp.full((), -1e30), *jnp.zeros(4))

    def plus(self, logs: Array) -> "Moments":
        """With `logs` (n,) added; −inf is a zero."""
        log_unit = jnp.maximum(self.log_unit, logs.max())
        old = jnp.exp(self.log_unit - log_unit)
        new = jnp.exp(logs - log_unit)
        first, second, fourth = sums(new, new**2, new**4)
        return Moments(
            log_unit,
            self.n_terms + len(logs),
            self.first * old + first,
            self.second * old**2 + second,
            self.fourth * old**4 + fourth,
        )

    @property
    def log_mean(self) -> Array:
        return self.log_unit + jnp.log(self.first / self.n_terms)

    @property
    def n_effective(self) -> Array:
        """How many equal numbers they are worth."""
        return self.first**2 / self.second

    @property
    def cov(self) -> Array:
        """Of the mean."""
        return jnp.sqrt(jnp.maximum(self.n_terms / self.n_effective - 1, 0) / (self.n_terms - 1))

    @property
    def freedom(self) -> Array:
        """Of `cov`, by Satterthwaite's rule: few, if a few large numbers make the scatter."""
        return jnp.clip(2 * self.second**2 / self.fourth, 1, jnp.maximum(self.n_terms - 1, 1))
