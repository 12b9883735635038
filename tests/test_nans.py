"""Crashes that are skipped, and NaNs too improbable to matter."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, assert_covers, assert_mean_is, quietly, tail, thorough
from jaxrel.results.nan_ledger import excess_of
from jaxrel_kernels.nearness import near_failure

PLANE = rel.Normal(0.0, 1.0, shape=2)


def chance_at(u):
    """Uniform on (0, 1), and unrelated between any two points."""
    bits = jax.lax.bitcast_convert_type(jnp.asarray(u, jnp.float32), jnp.uint32)
    mixed = bits[0] * np.uint32(0x9E3779B1) + bits[1]
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(factor)
    return (mixed >> 8).astype(float) / 2**24


def _crashing(x):
    u = jnp.stack([x["u1"], x["u2"]])
    margin = x["beta"] - u.sum() / 2**0.5
    rate = jnp.where(margin < x["within"], x["near"], x["anywhere"])
    crashes = (chance_at(u) < rate) | ((u[0] - u[1]) / 2**0.5 > x["sideways"])
    return jnp.where(crashes, jnp.nan, margin)


def crashing(beta, *, anywhere=0.0, near=0.0, within=-99.0, sideways=99.0, on_nan="skip"):
    """pf = Φ(−beta). g crashes at the rate `near` where it is below `within`."""
    rates = {"anywhere": anywhere, "near": near, "within": within, "sideways": sideways}
    return rel.Problem(_crashing, {"u1": U, "u2": U, "beta": beta} | rates, on_nan=on_nan)


SAMPLERS = {
    "monte_carlo": (rel.monte_carlo, {"n_samples": 50_000}),
    "subset_simulation": (rel.subset_simulation, {"n_samples": 2000}),
    "sis": (rel.sis, {"n_samples": 2000}),
    "susi": (rel.susi, {"variable": "u1", "n_samples": 2000}),
    "robust_susi": (rel.robust_susi, {"n_samples": 2000}),
    "importance_sampling": (rel.importance_sampling, {}),
    "estimate": (rel.estimate, {}),
}
QUICK = ["monte_carlo", "subset_simulation"]
EACH_SAMPLER = pytest.mark.parametrize(
    "name", [name if name in QUICK else thorough(name) for name in SAMPLERS]
)


def study(name, problem, n_runs=200):
    method, options = SAMPLERS[name]
    with quietly():
        return rel.replicate(KEY, method, problem, n_runs=n_runs, **options)


def share_with(status, runs):
    return np.mean(np.asarray(runs.status) == status)


@EACH_SAMPLER
@pytest.mark.parametrize("beta", [1.0, 3.0])
def test_skipping_crashes_that_strike_at_random_leaves_no_bias(name, beta):
    found = study(name, crashing(beta, anywhere=0.2))
    # SuSI's own bias is up to 4%, and the scaled search's about the same.
    bias = 0.04 if "susi" in name else 0.005
    assert_mean_is(found.runs.pf, tail(beta), bias=bias, resolution=0.02)
    assert_covers(found.runs, tail(beta), slack=0.04)
    assert share_with(rel.Status.OK, found.runs) >= 0.98
    assert found.ok
    assert int(found.n_nan) / int(found.n_calls) == pytest.approx(0.2, abs=0.01)
    # Any crash might have been a failure, or none.
    low, high = map(np.asarray, found.runs.worst_case_interval())
    covers_both = (low <= 0.8 * tail(beta)) & (0.8 * tail(beta) + 0.2 <= high)
    assert covers_both.mean() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / covers_both.size)


@pytest.mark.parametrize(
    "name", [*QUICK, *map(thorough, ["sis", "importance_sampling", "estimate"])]
)
def test_a_region_of_crashes_that_is_unrelated_to_g_leaves_no_bias(name):
    found = study(name, crashing(3.0, sideways=1.0))
    assert_mean_is(found.runs.pf, tail(3), bias=0.005, resolution=0.02)
    assert share_with(rel.Status.OK, found.runs) >= 0.98


@EACH_SAMPLER
@pytest.mark.parametrize(
    ("beta", "near", "anywhere"), [(2.5, 1.0, 0.0), (2.5, 0.6, 0.05), (1.0, 0.5, 0.0)]
)
def test_crashes_near_failure_clear_ok_and_widen_the_interval(name, beta, near, anywhere):
    found = study(name, crashing(beta, near=near, within=0.0, anywhere=anywhere))
    assert share_with(rel.Status.OK, found.runs) <= 0.05
    assert found.status == rel.Status.NAN_NEAR_FAILURE
    low, high = map(np.asarray, found.runs.interval())
    assert np.mean((low <= tail(beta)) & (tail(beta) <= high)) >= 0.9


@EACH_SAMPLER
def test_a_model_that_always_crashes_gives_no_estimate(name):
    runs = study(name, crashing(3.0, anywhere=2.0)).runs
    assert np.isnan(runs.pf).all()
    assert share_with(rel.Status.NAN_NEAR_FAILURE, runs) == 1
    assert np.all(np.asarray(runs.interval()[1]) == 1)


@pytest.mark.thorough
def test_the_distribution_of_a_capacity_is_found_despite_crashes():
    def capacity(u):
        return jnp.where(chance_at(u) < 0.2, jnp.nan, 5 + u.sum() / 2**0.5)

    problem = rel.Problem(capacity, PLANE, on_nan="skip")
    found = rel.replicate(KEY, rel.parameter_state, problem, demand=2.0, n_runs=100, min_pf=1e-5)
    assert_mean_is(found.runs.pf, tail(3), bias=0.01, resolution=0.02)


def test_a_black_box_that_crashes_at_a_discrete_outcome_is_counted_at_every_draw():
    def g(n):
        return np.where(n == 1, np.nan, 2.5 - n)

    problem = rel.Problem(rel.BlackBox(g, vectorized=True), stats.binom(3, 0.5), on_nan="skip")
    with quietly():
        result = rel.monte_carlo(KEY, problem, n_samples=10_000)
    assert result.n_calls == 4
    assert float(result.pf) == pytest.approx(1 / 5, abs=4 * 0.4 / 6250**0.5)  # 1/8 of 5/8
    assert result.worst_case_interval()[1] >= 1 / 8 + 3 / 8


@EACH_SAMPLER
def test_by_default_only_nans_that_matter_clear_ok(name):
    rare = study(name, crashing(2.0, near=1.0, within=-2.6, on_nan="warn"))  # 1e-4 of pf
    assert rare.n_nan > 0
    assert share_with(rel.Status.OK, rare.runs) >= 0.9
    common = study(name, crashing(2.0, sideways=2.0, on_nan="warn"))
    assert share_with(rel.Status.MODEL_NAN, common.runs) == 1


def test_nans_that_one_run_can_neglect_may_matter_to_many():
    found = study("monte_carlo", crashing(2.0, sideways=3.9, on_nan="warn"))  # 0.2% of pf
    assert share_with(rel.Status.OK, found.runs) >= 0.98
    assert found.status == rel.Status.MODEL_NAN


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["pulse_oscillator", "flood"])
def test_estimate_is_not_troubled_by_nans_far_beyond_what_matters(name):
    entry = rel.problems.get(name)
    found = rel.replicate(KEY, rel.estimate, entry.problem, n_runs=20)
    assert np.all(found.runs.ok)
    assert found.n_nan > 0
    assert_mean_is(found.runs.pf, entry.reference_pf, bias=0.01)


def with_crashes_at(calls, asked=None):
    counter = itertools.count(1)

    def g(u):
        if asked is not None:
            asked.append(u.tobytes())
        return np.nan if next(counter) in calls else 4 - u.sum() / 2**0.5

    return rel.BlackBox(g)


@pytest.mark.thorough
def test_a_crash_is_named_before_the_budget_that_it_used_up():
    with pytest.warns(rel.ReliabilityWarning, match='MODEL_NAN.*"skip"'):
        rel.active_kriging(KEY, rel.Problem(with_crashes_at({3}), PLANE), max_calls=60)


SURROGATES = [
    functools.partial(rel.active_kriging, max_calls=60),
    *map(thorough, [rel.gpss, rel.local_subset_simulation, rel.ssis, rel.assis, rel.sser]),
]


@pytest.mark.parametrize("method", SURROGATES)
def test_a_surrogate_leaves_out_a_crash_and_does_not_ask_there_again(method):
    asked = []
    crashes = {3, 15, *range(25, 10_000, 10)}
    result = method(KEY, rel.Problem(with_crashes_at(crashes, asked), PLANE, on_nan="skip"))
    assert result.ok
    low, high = result.interval(0.999)
    assert low <= tail(4) <= high < 10 * low
    assert len(set(asked)) == len(asked) == result.n_calls == len(result.design.values)
    assert np.isnan(result.design.values).sum() == result.n_nan >= 2
    assert "worst case" in str(result)


@pytest.mark.parametrize("method", SURROGATES)
@pytest.mark.parametrize("below", [0.3, np.inf])
def test_a_surrogate_is_not_ok_if_g_crashes_wherever_it_fails(method, below):
    def g(u):
        margin = 3 - u.sum() / 2**0.5
        return np.nan if margin < below else margin

    with pytest.warns(rel.ReliabilityWarning, match="NAN_NEAR_FAILURE"):
        result = method(KEY, rel.Problem(rel.BlackBox(g), PLANE, on_nan="skip"))
    low, high = result.interval()
    assert low <= tail(3) <= high


def test_the_bounds_survive_saving(tmp_path):
    result = rel.monte_carlo(KEY, crashing(2.0, anywhere=0.1), n_samples=50_000)
    result.save(tmp_path / "result")
    assert rel.load(tmp_path / "result").worst_case_interval() == result.worst_case_interval()


@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        *map(thorough, [rel.estimate, rel.active_kriging, lambda _, problem: rel.form(problem)]),
    ],
)
def test_a_healthy_model_runs_under_debug_nans(method):
    with jax.debug_nans(True), jax.debug_infs(True):
        result = method(KEY, rel.Problem(lambda u: 3 - u.sum() / 2**0.5, PLANE))
        assert "OK" in str(result)
    assert float(result.beta) == pytest.approx(3, abs=0.1)


@given(*[st.integers(0, 500)] * 4)
def test_the_excess_of_a_rate_is_the_root_of_the_g_statistic(a, b, c, d):
    table = np.array([[a, b + 1], [c + 1, d]])
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    first, second = ((jnp.float32(row[0]), jnp.float32(row.sum())) for row in table)
    assert abs(float(excess_of(first, second))) == pytest.approx(expected**0.5, abs=0.02)
    assert excess_of(first, second) == -excess_of(second, first)


@pytest.mark.parametrize(
    ("dimension", "g"),
    [(2, lambda u: 3 - np.abs(u).max(axis=1)), (100, lambda u: 2.5 - u.sum(axis=1) / 10)],
)
def test_points_without_a_value_are_placed_near_failure_or_not(dimension, g):
    points = np.random.default_rng(1).standard_normal((40_000, dimension), np.float32)
    values = g(points)
    is_hidden = np.arange(len(points)) % 2 == 0
    is_near = np.asarray(near_failure(jnp.asarray(points), jnp.where(is_hidden, jnp.inf, values)))
    assert is_near[is_hidden & (values <= 0)].mean() > 0.6
    assert is_near[is_hidden].mean() < 0.1
