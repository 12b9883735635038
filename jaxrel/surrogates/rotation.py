"""Axes along which a process has its length scales, in place of the inputs' own.

A resonance or a ratio makes g change fast along one mix of inputs. With a length scale for each
input all of them must then be short, and the calls needed grow as a power of their number. The
principal axes of the process's own slopes single that mix out, as in Constantine, Dow and Wang,
"Active subspace methods in theory and practice".
"""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.surrogates.gaussian_process import Kriging
from jaxrel_kernels import kriging

# Beside one for each angle. A design that they would use up shows nothing about them.
_POINTS_FOR_EACH_DIMENSION = 4


def fewest_points_to_rotate(dimension: int) -> int:
    """Below this, the axes would fit chance."""
    return _n_angles(dimension) + _POINTS_FOR_EACH_DIMENSION * dimension


def rotated(model: Kriging) -> Kriging:
    """On the principal axes of its slopes, with the length scales that it has along those."""
    n_points, dimension = model.points.shape
    axes = model.space.directions if model.space.directions.size else np.eye(dimension)
    slopes = np.asarray(_slopes(model.posterior))[:n_points]
    slopes = slopes - slopes.mean(axis=0)  # The trend takes what they have in common.
    turn = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]
    return dataclasses.replace(
        model,
        space=model.space.along(axes @ turn),
        lengths=1 / np.linalg.norm(turn / model.lengths[:, None], axis=0),
        # Leave-one-out does not know that the angles were fitted to the point left out.
        optimism=np.float64(n_points / (n_points - _n_angles(dimension))),
    )


def _n_angles(dimension: int) -> int:
    return dimension * (dimension - 1) // 2


@kept(Effort.SOME)
def _slopes(fit: kriging.Posterior) -> Array:
    """(n, dimension): of the process without its trend, at the training points."""
    no_trend = jax.numpy.zeros((len(fit.points), len(fit.coefficients)))
    return jax.grad(lambda points: kriging.mean(fit, points, no_trend).sum())(fit.points)
