"""The principal components of a load (section 5.4 of Šehić and Karamehmedović)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrel.active.design import ExperimentalDesign
from jaxrel.settings import float64
from jaxrel.surrogates.scaling import features, size_of

_N_REALISATIONS = 5000
# Regressing the components on the inputs takes several realisations for each input.
_FOR_EACH_INPUT = 5
_LEFT_OUT_VARIANCE = 1e-4


def principal_axes(
    design: ExperimentalDesign, load: Callable[[Any], ArrayLike], squeezes: np.ndarray
) -> np.ndarray:
    """(dimension, components): orthonormal axes along which the inputs move those components.

    The paper drives its model by the components, which changes the problem. Here g keeps all its
    inputs, and only the local models are confined to these axes.
    """
    if not callable(load):
        raise TypeError(f"pca must be a function of what g takes; got {type(load).__name__}.")
    size = max(_N_REALISATIONS, _FOR_EACH_INPUT * design.dimension)
    points = design.random.standard_normal((size, design.dimension))
    with float64():
        leaves, structure = jax.tree.flatten(jax.vmap(design.problem.from_normal)(points))
        rows = zip(*jax.device_get(leaves), strict=True)
        each_x = (jax.tree.unflatten(structure, row) for row in rows)
        loads = np.stack([np.asarray(load(x), np.float64).ravel() for x in each_x])
    if not np.isfinite(loads).all() or not np.ptp(loads, axis=0).any():
        raise ValueError("pca must return finite numbers that change with the inputs.")
    loads -= loads.mean(axis=0)
    scores, sizes, _ = np.linalg.svd(loads / size_of(loads), full_matrices=False)
    is_kept = np.cumsum(sizes[::-1] ** 2)[::-1] > _LEFT_OUT_VARIANCE * np.sum(sizes**2)
    spread = features(points, squeezes)
    slopes = np.linalg.lstsq(spread - spread.mean(axis=0), scores[:, is_kept], rcond=None)[0]
    return np.linalg.qr(slopes)[0]
