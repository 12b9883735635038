"""Confidence intervals. They are computed on the host in float64, with SciPy's exact quantiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.checks import is_traced

Bounds = tuple[np.ndarray, np.ndarray]


def on_host(bounds: Callable[..., Bounds], *arrays: Any) -> tuple[Array, Array]:
    """`bounds(*arrays)`, an elementwise NumPy function, from inside or outside a trace."""
    dtype = jnp.result_type(float)

    def in_float64(*values: Any) -> Bounds:
        with np.errstate(all="ignore"):
            low, high = bounds(*(np.asarray(value, np.float64) for value in values))
        return np.asarray(low, dtype), np.asarray(high, dtype)

    if not is_traced(arrays):
        low, high = in_float64(*arrays)
        return jnp.asarray(low), jnp.asarray(high)
    end = jax.ShapeDtypeStruct(jnp.broadcast_shapes(*map(jnp.shape, arrays)), dtype)
    constant = jax.lax.stop_gradient(arrays)
    return jax.pure_callback(in_float64, (end, end), *constant, vmap_method="broadcast_all")


def binomial(n_failures: np.ndarray | float, n_samples: np.ndarray, level: float) -> Bounds:
    """The Clopper–Pearson interval."""
    from scipy.special import betainccinv, betaincinv

    tail = (1 - level) / 2
    n_safe = n_samples - n_failures
    low = np.where(n_failures > 0, betaincinv(n_failures, n_safe + 1, tail), 0)
    return low, np.where(n_safe > 0, betainccinv(n_failures + 1, n_safe, tail), 1)


def lognormal(
    log_pf: np.ndarray, variance: np.ndarray, freedom: np.ndarray, level: float
) -> Bounds:
    """For an unbiased estimate whose logarithm is normal, with an estimated `variance`."""
    from scipy.special import stdtrit

    half_width = stdtrit(np.minimum(freedom, 1e6), (1 + level) / 2) * np.sqrt(variance)
    # Such an estimate's median lies below its mean, which is the truth.
    centre = log_pf + np.minimum(variance / 2, half_width)
    return np.exp(np.minimum(centre - half_width, 0)), np.exp(np.minimum(centre + half_width, 0))
