"""Subset simulation against exact values, over many runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import (
    U,
    assert_cov_is_honest,
    assert_covers,
    assert_mean_is,
    many_runs,
    quietly,
    tail,
    tail_problem,
    thorough,
)


@pytest.mark.parametrize("beta", [1.0, 2.5, 4.0])
def test_unbiased_with_honest_error_bars(beta, precision):
    runs = many_runs(tail_problem(beta), n_runs=2000).runs
    assert np.all(runs.ok)
    assert_mean_is(runs.pf, tail(beta), resolution=0.01)
    assert_covers(runs, tail(beta))
    assert_covers(runs, tail(beta), level=0.5, slack=0.03)
    assert_cov_is_honest(runs, 0.12)


def test_very_rare(precision):
    runs = many_runs(tail_problem(10), n_runs=2000).runs
    assert_mean_is(np.asarray(runs.pf, float), 7.62e-24, bias=0.05)
    assert_covers(runs, 7.62e-24)
    assert np.mean(runs.ok) > 0.99


def test_error_bars_hold_where_chains_mix_slowly():
    benchmark = rel.problems.get("oscillator")
    runs = many_runs(benchmark.problem, n_runs=1500).runs
    assert_covers(runs, benchmark.reference_pf)
    assert_cov_is_honest(runs, 0.2)


@pytest.mark.parametrize(("d", "n_runs"), [(2, 400), (100, 400), thorough(1000, 100)])
def test_dimension_changes_neither_pf_nor_scatter(d, n_runs):
    runs = many_runs(rel.problems.get("linear", d=d).problem, n_runs).runs
    assert_mean_is(runs.pf, tail(4))
    assert np.std(np.asarray(runs.log_pf)) == pytest.approx(0.33, rel=4 / np.sqrt(2 * n_runs))


@pytest.mark.parametrize(
    ("n_samples", "p0"),
    [(1005, 0.1), thorough(1000, 0.3), thorough(100, 0.07), (100, 0.29), thorough(1000, 0.8)],
)
def test_any_p0_and_size(n_samples, p0):
    with quietly():
        runs = many_runs(tail_problem(3), 3000, n_samples, p0=p0).runs
    assert_mean_is(np.nan_to_num(runs.pf), tail(3), bias=0.01, resolution=0.025)
    assert_covers(runs, tail(3), slack=0.03)


def uniform_window_kernel(key, point, spread):
    step_key, accept_key = jax.random.split(key)
    stepped = point + 2 * spread * jax.random.uniform(step_key, point.shape, minval=-1)
    ratio = jnp.exp((point**2 - stepped**2) / 2)
    return jnp.where(jax.random.uniform(accept_key, point.shape) < ratio, stepped, point)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "metropolis"},
        {"kernel": uniform_window_kernel},
        thorough({"p0": 0.05, "chain_length": 5}),
        {"reuse_seeds": False, "adaptive": False, "chain_length": 20},
    ],
    ids=["metropolis", "own kernel", "more chains than seeds", "no reuse, fixed spread"],
)
def test_kernels_and_chain_layouts(options):
    runs = many_runs(rel.problems.get("linear", d=3, beta=3.5).problem, 1000, **options).runs
    assert_mean_is(runs.pf, tail(3.5), bias=0.01, resolution=0.02)
    assert_covers(runs, tail(3.5), slack=0.03)


@pytest.mark.parametrize(
    ("options", "thesis_ratio"),
    [
        ({"drop_threshold_seeds": False}, 1.08),
        thorough({"bias_correction": "none"}, 1.11),
        ({"bias_correction": "effective"}, 0.97),
    ],
    ids=["I4", "I5", "I6"],
)
def test_the_thesis_variants_have_its_biases(options, thesis_ratio):
    runs = many_runs(tail_problem(stats.norm.isf(5e-5)), 10_000, 500, **options).runs
    assert_mean_is(runs.pf / 5e-5, thesis_ratio, bias=0.015, error=0.005, resolution=0.01)


@pytest.mark.parametrize(
    "options", [{}, thorough({"drop_threshold_seeds": False})], ids=["default", "I4"]
)
def test_plateaus_use_the_realised_fractions(options):
    with quietly():
        runs = many_runs(rel.Problem(lambda u: jnp.ceil(3 - u), U), 3000, **options).runs
    assert_mean_is(np.nan_to_num(runs.pf), 1.3499e-3, resolution=0.01)
    assert_covers(runs, 1.3499e-3, slack=0.03)
    curves = np.asarray(runs.cdf(np.array([1.0, 1.9, 2.0, 2.5])))
    np.testing.assert_allclose(np.median(curves, axis=0), tail([2, 2, 1, 1]), rtol=0.06)


def test_units_do_not_matter():
    def study(unit, mean):
        inputs = {"unit": unit, "limit": 1.3 * mean, "x": rel.Normal(mean, cov=0.1)}
        return many_runs(rel.Problem(lambda x: x["unit"] * (x["limit"] - x["x"]), inputs))

    for unit, mean in [(1e-12, 1.0), (1e12, 1.0), (1.0, 2e11), (1.0, 1e-6)]:
        assert_mean_is(study(unit, mean).runs.pf, tail(3), resolution=0.02)


def test_a_region_that_shrinks_fast_is_followed():
    with quietly():
        runs = many_runs(rel.Problem(lambda u: jnp.abs(u) - 1e-7, U), 1000).runs
    assert np.mean(runs.ok) > 0.9
    # The odd run that loses the region is far off, so the mean of these has no usable error.
    assert 0.5 < np.median(np.nan_to_num(runs.pf)) / (2e-7 * stats.norm.pdf(0)) < 1.2
    assert np.nanmedian(runs.acceptance_rates[:, 5]) > 0.1


@pytest.mark.parametrize(
    ("on_nan", "pf"), [("fail", 1 - (1 - tail(3)) ** 2), ("safe", tail(3) * (1 - tail(3)))]
)
def test_a_chosen_meaning_of_nan(on_nan, pf):
    study = many_runs(rel.Problem(nan_beyond_three, [U, U], on_nan=on_nan), 1000)
    assert study.ok
    assert study.n_nan > 0
    assert_mean_is(study.runs.pf, pf, bias=0.02, resolution=0.03)


def nan_beyond_three(u):
    return jnp.where(u[1] > 3, jnp.nan, 3 - u[0])


def test_the_whole_curve_from_each_run():
    runs = many_runs(tail_problem(4), n_runs=2000).runs
    bounds = np.array([-0.2, 0, 0.4, 1, 1.7, 2.6, 3, 4, 5.5])
    for bound, column in zip(bounds, np.nan_to_num(runs.cdf(bounds)).T, strict=True):
        assert_mean_is(column, tail(4 - bound), bias=0.01, resolution=0.02)


def test_failure_samples_follow_the_conditional_law():
    runs = many_runs(tail_problem(4), n_runs=2000).runs
    excess = np.asarray(runs.failure_samples["u"]).mean(axis=1) - 4
    assert_mean_is(excess, stats.truncnorm(4, np.inf).mean() - 4, bias=0.02, resolution=0.01)


@pytest.mark.thorough
def test_the_posterior_covers_where_levels_are_nearly_independent():
    posterior = many_runs(tail_problem(4), n_runs=2000).runs.posterior()
    low, high = (np.asarray(posterior.from_normal(z)) for z in (-1.96, 1.96))
    assert 0.89 < np.mean((low <= tail(4)) & (tail(4) <= high)) < 0.97
