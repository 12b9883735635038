import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import (
    KEY,
    U,
    assert_cov_is_honest,
    assert_covers,
    assert_mean_is,
    memory_of,
    recording,
    tail,
    tail_problem,
)
from jaxrel.methods.monte_carlo import MonteCarlo


def test_unbiased_with_an_honest_error(precision):
    study = rel.replicate(KEY, rel.monte_carlo, tail_problem(2), n_runs=2000, n_samples=5000)
    assert_mean_is(study.runs.pf, tail(2), resolution=0.003)
    assert_covers(study.runs, tail(2))
    assert_cov_is_honest(study.runs, 0.07)


def test_every_call_is_counted_and_none_is_padding():
    seen = []
    problem = rel.Problem(recording(lambda x: 2.5 - x, seen), rel.Uniform(2, 3))
    result = rel.monte_carlo(KEY, problem, n_samples=101, batch_size=30)
    jax.effects_barrier()
    assert len(set(map(float, seen))) == len(seen) == result.n_calls == 101
    assert result.n_failures == np.sum(np.array(seen) >= 2.5)
    exact = stats.binomtest(int(result.n_failures), 101).proportion_ci(0.9)
    assert result.interval(0.9) == pytest.approx(tuple(exact), rel=1e-5)


@pytest.mark.parametrize(
    ("g", "dist", "pf"),
    [
        (lambda x: x - 50, rel.LogNormal(mean=100, std=20), 3.3573e-4),
        (lambda x: 30 - x, rel.Gumbel(loc=10, scale=2), 4.5399e-5),
    ],
)
def test_parametrisation(g, dist, pf):
    result = rel.monte_carlo(KEY, rel.Problem(g, dist), target_cov=0.03)
    assert result.ok
    assert 0.028 < result.cov <= 0.03
    assert result.pf == pytest.approx(pf, rel=4 * 0.03)


def test_the_tail_is_not_cut_off_at_24_bits():
    problem = rel.Problem(lambda u: 5.45 - jnp.abs(u), U)
    result = rel.monte_carlo(KEY, problem, n_samples=400_000_000)
    assert stats.binomtest(int(result.n_failures), 400_000_000, 2 * tail(5.45)).pvalue > 1e-3


def test_certain_failure():
    result = rel.monte_carlo(KEY, tail_problem(-100), n_samples=1000)
    assert (result.pf, result.cov, result.ok) == (1, 0, True)


def test_no_failure_gives_a_bound_and_no_estimate():
    with pytest.warns(rel.ReliabilityWarning, match="upper bound"):
        result = rel.monte_carlo(KEY, tail_problem(5), n_samples=1000)
    assert result.status == rel.Status.NO_FAILURE
    assert np.isnan(result.pf)
    assert result.interval() == pytest.approx((0, 1 - 0.025**0.001), rel=1e-5)


def test_a_spent_budget_is_not_convergence():
    with pytest.warns(rel.ReliabilityWarning, match="max_calls"):
        result = rel.monte_carlo(KEY, tail_problem(2), target_cov=0.01, max_calls=5000)
    assert (result.status, result.n_calls) == (rel.Status.MAX_CALLS, 5000)


def test_nan_counts_as_failure_and_is_reported():
    problem = rel.Problem(lambda u: jnp.sqrt(2 - u) + 1, U)
    with pytest.warns(rel.ReliabilityWarning, match="on_nan"):
        result = rel.monte_carlo(KEY, problem, n_samples=10_000)
    assert result.status == rel.Status.MODEL_NAN
    assert result.n_nan == result.n_failures > 150


def test_memory_does_not_grow_with_the_samples():
    def n_bytes(n_samples):
        method = MonteCarlo(n_samples=n_samples, batch_size=10_000, target_cov=None)
        return memory_of(method, tail_problem(2)).temp_size_in_bytes

    assert n_bytes(10**12) == n_bytes(10**5) < 1e6
