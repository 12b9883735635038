"""Users' data, as the arrays that a fit takes."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.surrogates.chaos import recurrence_for
from jaxrel.surrogates.space import Space

Names = tuple[str, ...] | None

_FEWEST_POINTS = 4
# A process holds a few matrices of this many rows and columns, about 3 GB together.
_MOST_DENSE_POINTS = 8000
# Gauss–Hermite nodes, which reach to ±13 and follow a smooth quantile function to rounding.
_N_NODES = 96
_LEAST_MASS = 1e-30


def checked_data(x: Any, y: Any, is_dense: bool) -> tuple[np.ndarray, np.ndarray, Names]:
    """Points (n, inputs), values (n,), and the inputs' names if they have any."""
    if checks.is_traced((x, y)):
        raise TypeError(
            "fit runs in Python, so x and y cannot be traced. Fit outside jax.jit, jax.vmap and "
            "jax.grad; the predictions work inside them."
        )
    names = tuple(x.keys()) if hasattr(x, "keys") else None
    points = _numbers("x", x if names is None else [x[name] for name in names], np)
    points = points if names is None else points.T
    points = points[:, None] if points.ndim == 1 else points
    values = _numbers("y", y, np)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if points.ndim != 2 or not points.shape[1] or values.shape != points.shape[:1]:
        raise ValueError(
            "x must be (n, inputs) or a dict of columns, and y must be (n,); got shapes "
            f"{points.shape} and {values.shape}."
        )
    if len(values) < _FEWEST_POINTS:
        raise ValueError(f"A fit takes at least {_FEWEST_POINTS} points; got {len(values)}.")
    if is_dense and len(values) > _MOST_DENSE_POINTS:
        raise ValueError(
            f"A Gaussian process takes at most {_MOST_DENSE_POINTS} points; got {len(values)}. "
            "Take a part of them, or use PolynomialChaos."
        )
    for name, is_finite in (("x", np.isfinite(points).all(axis=1)), ("y", np.isfinite(values))):
        if not is_finite.all():
            raise ValueError(f"{name} must be finite; row {np.argmin(is_finite)} is not.")
    return points, values, names


def as_points(x: Any, names: Names, dimension: int, xp: ModuleType) -> tuple[Any, tuple[int, ...]]:
    """(n, dimension), and the shape of the leading axes of `x`."""
    if names is not None and hasattr(x, "keys"):
        if missing := [name for name in names if name not in x]:
            raise ValueError(f"x must hold the input {missing[0]!r}.")
        x = xp.stack(xp.broadcast_arrays(*(_numbers("x", x[name], xp) for name in names)), axis=-1)
    points = _numbers("x", x, xp)
    if dimension == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != (dimension,):
        raise ValueError(f"x must have {dimension} inputs along its last axis; got {points.shape}.")
    return points.reshape(-1, dimension), points.shape[:-1]


def recurrence_under(inputs: Any, names: Names, space: Space, degree: int) -> np.ndarray:
    """Of polynomials in the space's features that are orthonormal under these distributions."""
    dimension = len(space.centres)
    if isinstance(inputs, Mapping):
        inputs = list(inputs.values()) if names is None else [inputs.get(name) for name in names]
    is_list = isinstance(inputs, list | tuple) and len(inputs) == dimension
    if not is_list or not all(isinstance(x, Distribution) and not x.shape for x in inputs):
        raise ValueError(
            f"inputs must hold one scalar distribution for each of the {dimension} columns of x."
        )
    scores, masses = np.polynomial.hermite_e.hermegauss(_N_NODES)
    scores, masses = scores[masses > _LEAST_MASS], masses[masses > _LEAST_MASS]
    nodes = space.features(np.stack([each.from_normal(scores) for each in inputs], axis=1))
    return recurrence_for(nodes.T, np.tile(masses, (dimension, 1)), degree)


def _numbers(name: str, given: Any, xp: ModuleType) -> Any:
    try:
        if xp.iscomplexobj(given):
            raise TypeError
        return xp.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, equally many in each column.") from None
