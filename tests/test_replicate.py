import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, assert_covers, compilations, many_runs, tail, tail_problem
from jaxrel.model.batched import workload_of
from jaxrel.model.problem import traced
from jaxrel.model.workload import must_run_alone
from jaxrel.results.pooled import pool
from jaxrel.results.pooling import RunMean


def test_the_pool_is_the_mean_with_the_error_of_the_scatter():
    study = many_runs(tail_problem(4), n_runs=2000)
    estimates = np.asarray(study.runs.pf, np.float64)
    assert (study.n_runs, estimates.shape, study.ok) == (2000, (2000,), True)
    assert study.pf == pytest.approx(estimates.mean(), rel=1e-5)
    assert study.cov == pytest.approx(
        estimates.std(ddof=1) / estimates.mean() / 2000**0.5, rel=1e-4
    )
    assert study.n_calls == study.runs.n_calls.sum()
    assert "2,000 OK" in str(study)


def test_pooled_intervals_cover():
    runs = many_runs(tail_problem(4), n_runs=2000).runs
    studies = jax.vmap(pool)(jax.tree.map(lambda x: x.reshape(400, 5, *x.shape[1:]), runs))
    assert_covers(studies, tail(4), slack=0)


def test_a_run_does_not_depend_on_the_batching_or_the_number_of_runs():
    expected = many_runs(tail_problem(4), n_runs=2000).runs.log_pf[:7]
    traced = jax.jit(lambda problem: many_runs(problem, n_runs=7, runs_per_batch=3))
    np.testing.assert_allclose(traced(tail_problem(4)).runs.log_pf, expected, rtol=1e-5)


def test_a_second_study_does_not_recompile():
    first, key = many_runs(tail_problem(4), n_runs=2000), jax.random.key(1)
    with compilations() as compiled:
        second = rel.replicate(
            key, rel.subset_simulation, tail_problem(4), n_runs=2000, n_samples=1000
        )
        many_runs(tail_problem(2), n_runs=2000)
    assert compiled == []
    assert abs(np.corrcoef(first.runs.pf, second.runs.pf)[0, 1]) < 4 / 2000**0.5


@pytest.mark.parametrize(
    ("g", "alone"),
    [
        (lambda u: 3 - u[0], False),
        (lambda u: 3 - jnp.linalg.solve(jnp.diag(2 + u**2), u)[0], True),
        (
            lambda u: jax.pure_callback(
                np.sum, jax.ShapeDtypeStruct((), u.dtype), u, vmap_method="sequential"
            ),
            True,
        ),
    ],
    ids=["plain", "linear solve", "callback"],
)
def test_models_that_could_deadlock_in_parallel_get_one_lane(g, alone):
    problem = rel.Problem(g, rel.Normal(0, 1, shape=2), correlation={(0, 1): 0.5})
    program = jax.make_jaxpr(rel.subset_simulation)(KEY, problem)
    assert must_run_alone(program.jaxpr) == alone


def test_monte_carlo_runs_without_a_failure_count_as_zero():
    study = rel.replicate(KEY, rel.monte_carlo, tail_problem(3), n_runs=1000, n_samples=200)
    assert np.mean(study.runs.ok) < 0.4
    assert study.ok
    assert study.pf == pytest.approx(study.runs.n_failures.sum() / 200_000, rel=1e-5)
    low, high = study.interval(0.999)
    assert 0.6 * tail(3) < low < tail(3) < high < 1.6 * tail(3)


def test_a_run_cut_short_is_reported_and_never_dropped():
    with pytest.warns(rel.ReliabilityWarning, match="runs.status"):
        study = many_runs(tail_problem(3.1), n_runs=50, max_levels=3)
    assert 0 < np.sum(study.runs.ok) < 50
    assert study.status == rel.Status.RUNS_FAILED
    assert np.isnan(study.pf)
    low, high = study.interval()
    assert low < tail(3.1) < high


def test_runs_that_all_agree_still_have_an_interval():
    study = many_runs(tail_problem(-100), n_runs=2000)
    assert (study.pf, study.cov) == (1, 0)
    assert 0.99 < study.interval()[0] < 1


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("subset_simulation", {}, "method must be a function"),
        (lambda key, problem: 1.0, {}, "must return a jaxrel result"),
        (rel.subset_simulation, {"n_runs": 1}, "n_runs"),
        (rel.subset_simulation, {"n_runs": 10**9}, "n_runs.*GB"),
        (rel.subset_simulation, {"p0": 2}, "p0"),
        (rel.monte_carlo, {"p0": 0.1}, "p0"),
    ],
)
def test_bad_arguments_are_named(method, options, words):
    with pytest.raises((TypeError, ValueError, MemoryError), match=words):
        rel.replicate(KEY, method, tail_problem(4), **options)


@pytest.mark.parametrize("scatter", [1e-4, 1.0])
def test_runs_pool_alike_singly_and_at_once_even_if_they_nearly_agree(scatter):
    logs = (scatter * np.random.default_rng(0).standard_normal(50) - 3).astype(np.float32)
    estimates = np.exp(logs.astype(np.float64))
    singly = RunMean.empty()
    for log_pf in logs:
        singly = singly.plus(float(log_pf), 0.01)
    for mean in (singly, RunMean.empty().plus(logs, np.full(50, 0.01))):
        cov = estimates.std(ddof=1) / estimates.mean() / 50**0.5
        assert np.exp(mean.log_pf) == pytest.approx(estimates.mean(), rel=1e-5)
        # Float32 holds each estimate to 6e-8, which is 6e-4 of the smaller scatter.
        assert mean.cov == pytest.approx(cov, rel=2e-3)
        assert mean.stopping_cov == pytest.approx(max(cov, 0.1 / 50**0.5), rel=1e-4)


def test_a_mean_of_zeros_or_with_a_run_cut_short_is_no_estimate():
    zeros = RunMean.empty().plus(-np.inf, 0.0).plus(-np.inf, 0.0)
    assert np.isnan(zeros.log_pf)
    assert np.exp(zeros.plus(np.log(0.3), 0.0).log_pf) == pytest.approx(0.1, rel=1e-5)
    assert np.isnan(zeros.plus(np.nan, 0.0).plus(-1.0, 0.0).log_pf)


def test_what_a_run_does_once_is_not_counted_as_work_on_each_point():
    def numbers(**options):
        inputs = {"R": rel.Weibull(mean=5.0, cov=0.1), "S": rel.Gumbel(mean=2.0, cov=0.2)}
        problem = rel.Problem(lambda x: x["R"] - x["S"], inputs, **options)
        return workload_of(traced(problem)).numbers

    assert numbers() < numbers(correlation={("R", "S"): 0.3}) < 1.5 * numbers()
