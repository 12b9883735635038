import contextlib
import math
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.model.problem import traced
from jaxrel.runtime import compiled

KEY = jax.random.key(0)
U = rel.Normal(0.0, 1.0)


def _margin(x):
    return x["beta"] - x["u"]


def tail_problem(beta):
    """pf = Φ(−beta). All of these share their compiled programs."""
    return rel.Problem(_margin, {"beta": beta, "u": U})


def thorough(*values):
    """A case that is too slow for the default command."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def tail(beta):
    return stats.norm.sf(beta)


def quick_pf(problem):
    return float(rel.monte_carlo(KEY, problem, n_samples=20_000).pf)


def near(pf):
    return pytest.approx(pf, abs=4 * math.sqrt(pf / 20_000))


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rel.ReliabilityWarning)
        yield


def many_runs(problem, n_runs=400, n_samples=1000, **options):
    method = rel.subset_simulation
    return rel.replicate(KEY, method, problem, n_runs=n_runs, n_samples=n_samples, **options)


def assert_mean_is(values, expected, *, bias=0.0, error=0.0, resolution=0.1):
    """Within four standard errors, which must be small enough to mean something.

    `bias` is a relative allowance; `error` is the standard error of `expected`.
    """
    values = np.asarray(values, np.float64)
    standard_error = np.hypot(values.std(ddof=1) / np.sqrt(len(values)), error)
    assert standard_error <= resolution * abs(expected)
    assert abs(values.mean() - expected) <= 4 * standard_error + bias * abs(expected)


def assert_covers(runs, truth, level=0.95, slack=0.02):
    """`slack` is how far the true coverage may be from `level`."""
    low, high = map(np.asarray, runs.interval(level))
    covered = (low <= truth) & (truth <= high)
    assert abs(covered.mean() - level) <= slack + 4 * np.sqrt(level * (1 - level) / covered.size)


def assert_covers_most(intervals, truth):
    """For 40 runs or more. At 75% coverage this fails 24 times in 25, and at 95% once in 70."""
    low, high = map(np.asarray, intervals)
    assert len(low) >= 40
    assert np.mean((low <= truth) & (truth <= high)) >= 7 / 8


def assert_finds(result, truth, largest_cov=0.5):
    """For one run. However wide its interval, a twofold error fails."""
    low, high = result.interval(0.999)
    assert low <= truth <= high
    assert 1 / 1.9 < result.pf / truth < 1.9
    assert result.cov < largest_cov


def assert_cov_is_honest(runs, tolerance):
    estimates = np.asarray(runs.pf, np.float64)
    assert abs(float(np.mean(runs.cov)) * estimates.mean() / estimates.std() - 1) <= tolerance


@contextlib.contextmanager
def compilations():
    """The list of what XLA compiles within the block."""
    compiled = []

    def note(event, _duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def recording(g, seen):
    """`g`, which also appends every point that it is really evaluated at to `seen`."""

    def recorded(x):
        jax.debug.callback(seen.append, x)
        return g(x)

    return recorded


def memory_of(method, problem):
    """What XLA sets aside for a method's loop."""
    problem = traced(problem)
    carry = jax.eval_shape(compiled.first_carry, None, method, problem)
    loop = jax.jit(compiled.slice_of_steps, donate_argnames="carry")
    arguments = None, method, problem, KEY, carry, np.int32(0), np.int32(1)
    return loop.lower(*arguments).compile().memory_analysis()
