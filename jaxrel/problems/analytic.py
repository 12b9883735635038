"""Test functions, with references computed from closed forms or one-dimensional integrals."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.inputs.elementary import Exponential, Normal, Uniform
from jaxrel.model.problem import Problem
from jaxrel.problems.benchmark import Benchmark, normal_average, normal_cdf

Point = dict[str, Any]
_ROOT_TWO = math.sqrt(2)


def _standard_normals(dimension: int = 2) -> Normal:
    return Normal(0.0, 1.0, shape=(dimension,))


def _linear(x: Point) -> Array:
    return x["beta"] - jnp.sum(x["x"]) / math.sqrt(len(x["x"]))


def linear(d: int = 100, beta: float = 4.0) -> Benchmark:
    """A plane at distance beta from the origin."""
    inputs = {"x": _standard_normals(checks.whole_number("d", d, 1)), "beta": beta}
    source = "Papaioannou, Betz, Zwirglmaier and Straub (2015). Exact."
    return Benchmark(Problem(_linear, inputs), normal_cdf(-beta), source)


def _quadratic(x: Point) -> Array:
    return _linear(x) + x["curvature"] / 4 * (x["x"][0] - x["x"][1]) ** 2


def quadratic(d: int = 10, curvature: float = 5.0, beta: float = 4.0) -> Benchmark:
    """A parabolic limit state; positive curvature narrows the failure region."""
    x = _standard_normals(checks.whole_number("d", d, 2))
    problem = Problem(_quadratic, {"x": x, "beta": beta, "curvature": curvature})
    pf = normal_average(lambda v: normal_cdf(-beta - curvature * v * v / 2))
    return Benchmark(problem, pf, "Papaioannou, Betz, Zwirglmaier and Straub (2015). Exact.")


def quadratic_concave(d: int = 2) -> Benchmark:
    """The parabola with curvature -0.2, known as g12."""
    return quadratic(d, curvature=-0.2)


def _hat(x: Array) -> Array:
    return 20 - (x[0] - x[1]) ** 2 - 8 * (x[0] + x[1] - 4) ** 3


def hat() -> Benchmark:
    """A cubic limit state in two dimensions."""
    pf = normal_average(lambda v: normal_cdf(-(4 + math.cbrt((20 - 2 * v * v) / 8)) / _ROOT_TWO))
    source = "Schöbi, Sudret and Marelli (2017). Exact."
    return Benchmark(Problem(_hat, _standard_normals()), pf, source)


def _weakest_branch(x: Array, k: Array | float) -> Array:
    across = x[0] - x[1]
    along = (x[0] + x[1]) / _ROOT_TWO
    return jnp.minimum(3 + 0.1 * across**2 - jnp.abs(along), k / _ROOT_TWO - jnp.abs(across))


def _four_branch(x: Point) -> Array:
    return _weakest_branch(x["x"], x["k"]) - x["threshold"]


def four_branch(k: float = 6.0, threshold: float = 0.0) -> Benchmark:
    """A series system with four failure regions."""
    problem = Problem(_four_branch, {"x": _standard_normals(), "k": k, "threshold": threshold})
    edge = max(k / 2 - threshold / _ROOT_TWO, 0.0)
    curved = normal_average(lambda v: min(2 * normal_cdf(threshold - 3 - 0.2 * v * v), 1), edge)
    source = "The four-branch series system, as in the SSER paper. Exact."
    return Benchmark(problem, 2 * normal_cdf(-edge) + curved, source)


def four_branch_rare() -> Benchmark:
    """The four-branch system with threshold -4."""
    return four_branch(threshold=-4.0)


def _four_branch_uniform(x: Array) -> Array:
    return 2 - _weakest_branch(x, 6.0)


def four_branch_uniform() -> Benchmark:
    """The four-branch function of uniform inputs, failing in one central patch."""
    edge = 3 - _ROOT_TWO
    problem = Problem(_four_branch_uniform, Uniform(-5.0, 5.0, shape=(2,)))
    return Benchmark(problem, (4 * edge + 0.8 * edge**3 / 3) / 100, "The GPSS paper. Exact.")


def _hypersphere(x: Point) -> Array:
    squared = jnp.sum(x["x"] ** 2) / x["radius"] ** 2
    return 1 - squared - x["x"][0] / x["radius"] * (1 - squared) / (1 + squared)


def hypersphere(d: int = 2, radius: float = 5.26) -> Benchmark:
    """Failure outside a sphere, with g distorted inside it."""
    from scipy.special import gammaincc

    inputs = {"x": _standard_normals(checks.whole_number("d", d, 1)), "radius": radius}
    pf = float(gammaincc(d / 2, radius**2 / 2))
    return Benchmark(Problem(_hypersphere, inputs), pf, "The local subset paper. Exact.")


_PEAKS = ((1.0, 1 / 4, 1 / 4), (1.0, 3 / 4, 3 / 4), (0.85, 3 / 4, 1 / 4), (1.1, 1 / 3, 5 / 6))


def _gaussian_mixture(x: Array) -> Array:
    peaks = [w * jnp.exp(-50 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for w, a, b in _PEAKS]
    return 7.9 - 50 / (2 * math.pi) * jnp.sum(jnp.stack(peaks))


def gaussian_mixture() -> Benchmark:
    """Four peaks on the unit square, three of which fail."""
    source = "The GPSS paper, with the misprinted third peak put at (3/4, 1/4). Polar quadrature."
    return Benchmark(Problem(_gaussian_mixture, Uniform(0.0, 1.0, shape=(2,))), 7.38557e-3, source)


def _piecewise_linear(x: Array) -> Array:
    first = jnp.where(x[0] > 3.5, 4 - x[0], 0.85 - 0.1 * x[0])
    second = jnp.where(x[1] > 2, 0.5 - 0.1 * x[1], 2.3 - x[1])
    return jnp.minimum(first, second)


def piecewise_linear() -> Benchmark:
    """Deceptive: g falls fastest toward the minor failure region."""
    problem = Problem(_piecewise_linear, _standard_normals())
    return Benchmark(problem, _either_beyond(4.0, 5.0), "Breitung (2019). Exact.")


def _hidden_branch(x: Array) -> Array:
    return jnp.minimum(x[0] + 6, 6 * (1 - (jnp.maximum(x[1], 0) / 4.5) ** 30))


def hidden_branch() -> Benchmark:
    """Deceptive: g is flat until just before the main failure region."""
    problem = Problem(_hidden_branch, _standard_normals())
    return Benchmark(problem, _either_beyond(6.0, 4.5), "After Bourinet (2018). Exact.")


def _either_beyond(first: float, second: float) -> float:
    return normal_cdf(-first) + normal_cdf(first) * normal_cdf(-second)


def _large_sum(x: Point) -> Array:
    return x["threshold"] - jnp.sum(x["x"])


def _small_sum(x: Point) -> Array:
    return jnp.sum(x["x"]) - x["threshold"]


def _exponential_sum(d: int, pf: float, *, convex: bool) -> Benchmark:
    from scipy.special import gammainccinv, gammaincinv

    x = Exponential(rate=1.0, shape=(checks.whole_number("d", d, 1),))
    threshold = (gammainccinv if convex else gammaincinv)(d, checks.fraction("pf", pf))
    problem = Problem(_large_sum if convex else _small_sum, {"x": x, "threshold": threshold})
    return Benchmark(problem, pf, "Papaioannou, Betz, Zwirglmaier and Straub (2015). Exact.")


def exponential_convex(d: int = 10, pf: float = 1e-6) -> Benchmark:
    """A sum of exponentials that fails when large, known as g2a."""
    return _exponential_sum(d, pf, convex=True)


def exponential_concave(d: int = 10, pf: float = 1e-6) -> Benchmark:
    """A sum of exponentials that fails when small, known as g2b."""
    return _exponential_sum(d, pf, convex=False)
