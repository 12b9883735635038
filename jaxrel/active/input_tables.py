"""What a surrogate may know of the inputs: their quantiles, and the copula that mixes them."""

import math

import numpy as np
from jax import Array

from jaxrel.active.discrete import staircases_of
from jaxrel.compiling.program import kept
from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.distribution import Distribution
from jaxrel.model.problem import Problem, inputs_of
from jaxrel.settings import float64
from jaxrel.surrogates.marginals import GRID, Marginals
from jaxrel.surrogates.scaling import squeeze_for, squeeze_grid
from jaxrel.surrogates.space import Space, spaces_for

_quantiles = kept()(Distribution.from_normal)


def spaces_of(problem: Problem, squeezes: np.ndarray) -> list[Space]:
    """Those in which its g may be modelled."""
    return spaces_for(*_quantiles_and_copula(problem), squeezes, _edges_of(problem))


def marginals_of(problem: Problem) -> Marginals:
    """Its inputs on their own scales."""
    return Marginals.of(*_quantiles_and_copula(problem), edges=_edges_of(problem))


def _edges_of(problem: Problem) -> dict[int, np.ndarray]:
    return {each.column: each.edges for each in staircases_of(problem) if each.is_independent}


def _quantiles_and_copula(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    with float64():
        quantiles = quantile_table(problem, GRID)
        if (inputs := inputs_of(problem)).dependence is not None:
            return (
                quantiles,
                np.array(inputs.dependence.members),
                np.asarray(_copula_factor(inputs)),
            )
    return quantiles, np.zeros(0), np.zeros((0, 0))


@kept()
def _copula_factor(inputs: Inputs) -> Array | np.ndarray:
    coupling = inputs.coupling()
    assert coupling is not None
    return coupling.factor


def quantile_table(problem: Problem, scores: np.ndarray) -> np.ndarray:
    """(dimension, scores): each coordinate's marginal. A random vector's are standard normal."""
    table = np.tile(scores, (problem.dimension, 1))
    for start, entry in inputs_of(problem).marginals().items():
        quantiles = _quantiles(entry, scores.reshape(-1, *[1] * len(entry.shape)))
        table[start : start + math.prod(entry.shape)] = (
            np.asarray(quantiles).reshape(len(scores), -1).T
        )
    return table


def squeezes_of(problem: Problem) -> np.ndarray:
    """For each coordinate; see `scaling.features`. Dependent inputs share theirs, and get none."""
    squeezes = np.array([squeeze_for(each) for each in quantile_table(problem, squeeze_grid())])
    if (dependence := inputs_of(problem).dependence) is not None:
        squeezes[list(dependence.members)] = 0
    return squeezes
