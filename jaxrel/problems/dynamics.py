"""Loads that vary in time: a pulse, a Gaussian process and white noise.

Only formulas and numbers come from the sources. The references were computed in float64, without
jaxrel.
"""

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.elementary import Normal
from jaxrel.inputs.random_field import RandomField
from jaxrel.model.problem import Problem
from jaxrel.model.systems import Series
from jaxrel.problems.benchmark import Benchmark, sampled

Point = dict[str, Any]
_N_YEARS = 51
_N_STEPS = 300


def _pulse_oscillator(x: Point) -> Array:
    stiffness = x["c1"] + x["c2"]
    swing = jnp.sin(jnp.sqrt(stiffness / x["m"]) * x["t1"] / 2)
    return 3 * x["r"] - jnp.abs(2 * x["F1"] / stiffness * swing)


def pulse_oscillator() -> Benchmark:
    """An undamped nonlinear oscillator under a rectangular pulse."""
    inputs = {
        "m": Normal(1.0, 0.05),
        "c1": Normal(1.0, 0.1),
        "c2": Normal(0.1, 0.01),
        "r": Normal(0.5, 0.05),
        "F1": Normal(0.45, 0.075),
        "t1": Normal(1.0, 0.2),
    }
    source = (
        "Echard, Gayton, Lemaire and Relun (2013), A combined importance sampling and Kriging "
        "reliability method for small failure probabilities with time-demanding numerical models; "
        "the rarest case. Recomputed; published: 1.55e-8."
    )
    return sampled(Problem(_pulse_oscillator, inputs), source, pf=1.5148e-8, cov=0.0016)


def _outcrossing(x: Point) -> Array:
    return jnp.min(_yearly_margins(x), axis=-1)


def _yearly_margins(x: Point) -> Array:
    return jnp.expand_dims(x["R"], -1) - (x["S"] + 0.01 * np.arange(_N_YEARS))


def outcrossing(by_year: bool = False) -> Benchmark:
    """A decaying resistance under a Gaussian process, checked yearly for 50 years.

    With `by_year`, g is a series system of the 51 yearly margins.
    """
    load = RandomField(
        Normal(3.0, 0.5),
        np.arange(_N_YEARS),
        correlation_length=10.0,
        kernel="squared_exponential",
        n_terms=16,  # These lose 2e-8 of the variance.
    )
    source = (
        "Sudret (2008), Analytical derivation of the outcrossing rate in time-variant reliability "
        "problems, on a yearly grid of ours. Computed here; the source's bound is 1.620e-2."
    )
    years = Series(_yearly_margins, names=[f"year {year}" for year in range(_N_YEARS)])
    problem = Problem(years if by_year else _outcrossing, {"R": Normal(5.0, 0.3), "S": load})
    return sampled(problem, source, pf=1.5738e-2, cov=0.0009)


@cache
def _noise_responses() -> np.ndarray:
    """Duhamel's sum: the displacement after each step (columns) per unit noise in each (rows)."""
    step = 0.02
    natural_frequency = 7.85
    damping = 0.02
    lag = step * np.maximum(np.arange(1, _N_STEPS + 1) - np.arange(_N_STEPS)[:, None], 0)
    damped_frequency = natural_frequency * math.sqrt(1 - damping**2)
    decay = np.exp(-damping * natural_frequency * lag)
    return math.sqrt(2 * math.pi * step) * decay * np.sin(damped_frequency * lag) / damped_frequency


def _first_passage(x: Point) -> Array:
    # A fresh array, since JAX remembers by its identity the precision that it gave one.
    responses = _noise_responses().view()
    return 2.4 - jnp.max(jnp.abs(x["noise"] @ responses), axis=-1)


def first_passage() -> Benchmark:
    """A linear oscillator's peak displacement in 6 s of white noise."""
    source = (
        "Au and Beck (2001), Estimation of small failure probabilities in high dimensions by "
        "subset simulation, over 6 s instead of 30 s. Computed here; none is published."
    )
    problem = Problem(_first_passage, {"noise": Normal(0.0, 1.0, shape=(_N_STEPS,))})
    return sampled(problem, source, pf=1.1637e-9, cov=0.0016)
