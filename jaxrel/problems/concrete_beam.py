"""The reinforced concrete beam of Blandfort, "Subset Simulation and Interpolation", 6.2.1.

Units are MN and m. The beam is simply supported, and carries an even load and a test load near one
support. The thesis gives no formulas for their effects, so we take the largest along the span.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import LogNormal, Normal
from jaxrel.model.problem import Problem
from jaxrel.model.systems import Series
from jaxrel.problems.benchmark import Benchmark

Point = dict[str, Any]

_STEEL_AREA = 0.00493
_STRUT_REDUCTION = 0.75
_STRUT_COTANGENT = 3.0
_TEST_LOAD = 2.0
_TEST_LOAD_AT = 0.3
_SPAN = 6.5
_MODEL_COV = 0.1

_MODEL_FACTOR = Normal(1.0, cov=_MODEL_COV)
_LOAD = Normal(0.1, cov=0.2)
_OF_BENDING = {
    "fy": LogNormal(mean=580.0, cov=0.06),
    "b": Normal(1.0, cov=0.01),
    "h": Normal(0.8, cov=0.013),
    "d1": Normal(0.05, cov=0.2),
    "theta_RM": _MODEL_FACTOR,
    "theta_EM": _MODEL_FACTOR,
}
_OF_CRUSHING = {
    "bw": Normal(1.0, cov=0.01),
    "d": Normal(0.75, cov=0.013),
    "theta_RV": _MODEL_FACTOR,
    "theta_EV": _MODEL_FACTOR,
}
_SOURCE = "The SuSI thesis, 6.2.1, with the largest moment and shear along the span. Quadrature."


def _moments(x: Point, xp: ModuleType) -> tuple[Any, Any]:
    """The one that the section resists, and the largest that acts."""
    tension = x["fy"] * _STEEL_AREA
    resisted = tension * (x["h"] - x["d1"] - tension / (1.615 * x["b"] * x["fc"]))
    # The moment peaks where the shear is 0, or under the test load if the even load is slight.
    far_reaction = _TEST_LOAD * _TEST_LOAD_AT / _SPAN + x["load"] * _SPAN / 2
    from_far_end = xp.minimum(far_reaction / xp.maximum(x["load"], 1e-6), _SPAN - _TEST_LOAD_AT)
    return resisted, from_far_end * (far_reaction - x["load"] * from_far_end / 2)


def _shears(x: Point) -> tuple[Any, Any]:
    """The one that the compression strut resists, and that at the support near the test load."""
    strength = _STRUT_REDUCTION * 0.85 * x["fc"]
    resisted = x["bw"] * 0.9 * x["d"] * strength / (_STRUT_COTANGENT + 1 / _STRUT_COTANGENT)
    return resisted, x["load"] * _SPAN / 2 + _TEST_LOAD * (1 - _TEST_LOAD_AT / _SPAN)


def _bending(x: Point) -> Array:
    resisted, acting = _moments(x, jnp)
    return x["theta_RM"] * resisted - x["theta_EM"] * acting


def _crushing(x: Point) -> Array:
    resisted, acting = _shears(x)
    return x["theta_RV"] * resisted - x["theta_EV"] * acting


def concrete_beam(mean_strength: float = 40.0, cov_strength: float = 0.15) -> Benchmark:
    """A beam that fails by bending or by crushing, whichever its concrete's strength favours."""
    shared = _shared_inputs(mean_strength, cov_strength)
    system = Series({"bending": _bending, "crushing": _crushing})
    weights, bending, crushing = _given_shared_inputs(mean_strength, cov_strength)
    pf = float(weights @ (bending + crushing - bending * crushing))
    return Benchmark(Problem(system, shared | _OF_BENDING | _OF_CRUSHING), pf, _SOURCE)


def concrete_beam_bending(mean_strength: float = 40.0, cov_strength: float = 0.15) -> Benchmark:
    """That beam's ductile failure alone: its reinforcement yields."""
    problem = Problem(_bending, _shared_inputs(mean_strength, cov_strength) | _OF_BENDING)
    weights, bending, _ = _given_shared_inputs(mean_strength, cov_strength)
    return Benchmark(problem, float(weights @ bending), _SOURCE)


def concrete_beam_crushing(mean_strength: float = 40.0, cov_strength: float = 0.15) -> Benchmark:
    """That beam's brittle failure alone: its compression strut is crushed."""
    problem = Problem(_crushing, _shared_inputs(mean_strength, cov_strength) | _OF_CRUSHING)
    weights, _, crushing = _given_shared_inputs(mean_strength, cov_strength)
    return Benchmark(problem, float(weights @ crushing), _SOURCE)


def _shared_inputs(mean_strength: float, cov_strength: float) -> dict[str, Any]:
    mean = checks.positive("mean_strength", mean_strength)
    cov = checks.fraction("cov_strength", cov_strength)
    return {"fc": LogNormal(mean=mean, cov=cov), "load": _LOAD}


def _given_shared_inputs(mean_strength: float, cov_strength: float) -> list[np.ndarray]:
    """Weights for nodes of fc and the load, and each mechanism's pf there.

    Given those two inputs, the mechanisms are independent.
    """
    from scipy.special import ndtr

    def pf_given(resisted: np.ndarray, acting: np.ndarray) -> np.ndarray:
        """With the two model factors, a margin is normal."""
        return ndtr((acting - resisted) / (_MODEL_COV * np.hypot(resisted, acting)))

    # A mechanism's pf may be nearly a step in fc, for which an even grid is the better rule.
    scores = np.linspace(-10, 10, 201)
    densities = np.exp(-(scores**2) / 2)
    strength = _lognormal_at(scores, mean_strength, cov_strength), densities / densities.sum()
    shared, weights = _grid(fc=strength, load=_nodes(_LOAD, 12))
    shared = {name: nodes[:, None] for name, nodes in shared.items()}

    sizes = {"fy": 8, "b": 3, "h": 4, "d1": 4}
    section, section_weights = _grid(**{k: _nodes(_OF_BENDING[k], n) for k, n in sizes.items()})
    web, web_weights = _grid(**{k: _nodes(_OF_CRUSHING[k], 4) for k in ("bw", "d")})
    bending = pf_given(*_moments(shared | section, np)) @ section_weights
    return [weights, bending, pf_given(*_shears(shared | web)) @ web_weights]


def _nodes(distribution: Distribution, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Hermite nodes and weights for a normal or lognormal input, always in float64."""
    scores, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    mean, cov = (float(distribution.parameters[name]) for name in ("mean", "cov"))
    is_normal = isinstance(distribution, Normal)
    values = mean * (1 + cov * scores) if is_normal else _lognormal_at(scores, mean, cov)
    return values, weights / weights.sum()


def _lognormal_at(scores: np.ndarray, mean: float, cov: float) -> np.ndarray:
    variance = np.log1p(cov**2)
    return mean * np.exp(np.sqrt(variance) * scores - variance / 2)


def _grid(**rules: tuple[np.ndarray, np.ndarray]) -> tuple[Point, np.ndarray]:
    """Every combination of the rules' nodes, with its weight."""
    nodes, weights = (np.meshgrid(*parts) for parts in zip(*rules.values(), strict=True))
    by_name = {name: values.ravel() for name, values in zip(rules, nodes, strict=True)}
    return by_name, np.prod(weights, axis=0).ravel()
