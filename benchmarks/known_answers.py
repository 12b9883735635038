"""One call of each method and of each way to run one, with its answer. See `device.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel

# A run may miss by this many of its standard errors, or by the bias of a small run or a surrogate.
STANDARD_ERRORS = 4
BIAS = 0.1


class Case(NamedTuple):
    """`call(key)` gives a result whose pf should be `reference`."""

    call: Callable[[jax.Array], Any]
    reference: float
    has_jit: bool = True  # so that it can be made to run on the default device, however small

    def is_right(self, result) -> bool:
        noise = np.nan_to_num(float(result.cov), posinf=0)  # FORM claims no error.
        allowed = max(STANDARD_ERRORS * noise, BIAS)
        return bool(result.ok) and abs(float(result.log_pf) - np.log(self.reference)) <= allowed


def are_identical(first, second) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in pairs)


def on(name, method, has_jit=True, **options) -> Case:
    benchmark = rel.problems.get(name)
    call = partial(method, problem=benchmark.problem, **options)
    return Case(call, benchmark.reference_pf, has_jit)


def readme(key):
    inputs = {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": rel.Gumbel(mean=2.0, std=0.3)}
    return rel.estimate(key, rel.Problem(lambda R, S: R - S, inputs))


def readme_pf():
    variance, scale = np.log1p(0.1**2), 0.3 * np.sqrt(6) / np.pi
    load = stats.gumbel_r(2 - np.euler_gamma * scale, scale)
    return stats.norm.expect(
        lambda u: load.sf(5 * np.exp(u * variance**0.5 - variance / 2)), lb=-9, ub=9
    )


def margin(capacity):
    """β is the capacity less 3."""
    inputs = {"R": rel.Normal(capacity, 0.8), "S": rel.Normal(3.0, 0.6)}
    return rel.Problem(lambda R, S: R - S, inputs)


def updated(key):
    """After measuring 6 ± 0.8, R has the mean 6.5 and the variance 0.32."""
    return rel.update(key, margin(7.0), lambda x: -0.5 * ((x["R"] - 6) / 0.8) ** 2)


YEARS = np.arange(1, 11)


def over_time(key):
    problem = rel.Problem(lambda S, t: 4 - 0.05 * t - S, {"S": rel.Normal(0.0, 1.0), "t": 0.0})
    return rel.time_variant(key, problem, times=YEARS, renewed=["S"])


def through_jax(key):
    """A black box that compiles and runs a matrix product while the loop waits for it."""
    box = rel.BlackBox(lambda u: 3 - jnp.asarray(u) @ jnp.full(16, 0.25), vectorized=True)
    return rel.subset_simulation(key, rel.Problem(box, rel.Normal(0.0, 1.0, shape=16)))


def dear(key):
    """A g with so much work that even a small job stays on an accelerator."""
    weights = np.full((200, 200), 1 / 200, np.float32)
    problem = rel.Problem(
        lambda u: 4 - (weights @ u).sum() / 200**0.5, rel.Normal(0.0, 1.0, shape=200)
    )
    return rel.subset_simulation(key, problem)


def solved(key):
    return rel.solve_for(key, margin, target_beta=4, bounds=(5, 9)).check


def slope(key):
    """A result whose pf is −d log pf / dβ, which is φ(β)/Φ(−β)."""
    found, result = jax.grad(
        lambda capacity: ((own := rel.subset_simulation(key, margin(capacity))).log_pf, own),
        has_aux=True,
    )(7.0)
    return Slope(jnp.log(-found), 0.07, result.ok)


class Slope(NamedTuple):
    log_pf: jax.Array
    cov: float  # as docs/figures.md has it
    ok: jax.Array


def without_key(method):
    return lambda key, problem: method(problem)


def study(key, problem):
    return rel.replicate(key, rel.subset_simulation, problem, n_runs=200, n_samples=2000)


SURROGATE_METHODS = (
    *("active_learning", "active_kriging", "gpss", "local_subset_simulation"),
    *("ssis", "assis", "sser"),
)
CASES = {
    "subset_simulation": on("truss", rel.subset_simulation),
    "monte_carlo": on("short_column", rel.monte_carlo),
    "estimate": on("oscillator", rel.estimate),
    "importance_sampling": on("truss", rel.importance_sampling, target_cov=0.01),
    "sis": on("four_branch", rel.sis),
    "susi": Case(partial(rel.susi, problem=margin(7.0), variable="R"), stats.norm.sf(4)),
    "robust_susi": on("hidden_branch", rel.robust_susi),
    "parameter_state": on("linear", rel.parameter_state, demand=0.0),
    "line_sampling": on("cantilever", rel.line_sampling),
    "directional_sampling": on("four_branch", rel.directional_sampling),
    "form": on("linear", without_key(rel.form)),
    "sorm": on("cantilever", without_key(rel.sorm)),
    "update": Case(updated, stats.norm.sf(3.5 / 0.68**0.5)),
    "time_variant": Case(over_time, -np.expm1(stats.norm.logcdf(4 - 0.05 * YEARS).sum())),
    "a gradient": Case(slope, stats.norm.pdf(4) / stats.norm.sf(4)),
    "a study": on("oscillator", study),
    "the README's example": Case(readme, readme_pf(), has_jit=False),
    "a black box that uses JAX": Case(through_jax, stats.norm.sf(3), has_jit=False),
    "a dear g": Case(dear, stats.norm.sf(4), has_jit=False),
    "solve_for": Case(solved, stats.norm.sf(4), has_jit=False),
} | {name: on("cantilever", getattr(rel, name), has_jit=False) for name in SURROGATE_METHODS}
