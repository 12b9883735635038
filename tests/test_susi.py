import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.interpolate import PchipInterpolator

import jaxrel as rel
from helpers import KEY, U, assert_covers, assert_mean_is, compilations, quietly, tail
from jaxrel.results import conditional


def bent_plane(x):
    """q(y) = Φ(slope · y − bend · y² − level)."""
    return x["level"] - x["slope"] * x["y"] + x["bend"] * x["y"] ** 2 - x["u"]


def plane(slope=1.0, bend=0.0, level=6.0):
    return rel.Problem(bent_plane, {"u": U, "y": U, "slope": slope, "bend": bend, "level": level})


def study_of(problem, **options):
    return rel.replicate(
        KEY, rel.susi, problem, n_runs=600, variable="y", n_samples=1000, **options
    )


@pytest.fixture(scope="module")
def study():
    return study_of(plane())


@pytest.fixture(scope="module")
def single(study):
    return jax.tree.map(lambda x: x[0], study.runs)


@pytest.mark.parametrize("slope", [1.0, -1.0, 0.2, -8.0])
@pytest.mark.thorough
def test_pf_in_either_direction_and_for_any_importance(slope):
    runs = study_of(plane(slope, level=4.2 * np.hypot(1, slope))).runs
    assert np.all(runs.ok)
    assert np.all(np.sign(runs.grid[:, 0] - runs.grid[:, -1]) == np.sign(slope))
    assert_mean_is(runs.pf, tail(4.2), bias=0.02, resolution=0.02)
    assert_covers(runs, tail(4.2))


def test_the_curve_its_band_and_its_staircases(study):
    y = np.array([6.5, 5.2, 4.0, 2.5])
    curves, (low, high) = study.runs.conditional(y), study.runs.conditional_interval(y)
    for column, truth in enumerate(tail(6 - y)):
        assert_mean_is(curves[:, column], truth, bias=0.01, resolution=0.02)
        assert 0.92 < np.mean((low[:, column] <= truth) & (truth <= high[:, column])) < 0.99
    assert np.all(study.runs.conditional(y, "lower") <= curves)
    assert np.all(curves <= study.runs.conditional(y, "upper"))


def test_evaluated_points_are_exact_and_the_rest_is_only_bounded(single):
    values = [single.conditional(single.grid, kind) for kind in ("cubic", "upper", "lower")]
    np.testing.assert_allclose(values[1:], [values[0]] * 2, rtol=1e-5)
    outside = np.array([9.0, -9.0])
    assert np.isnan(single.conditional(outside)).all()
    np.testing.assert_allclose(single.conditional(outside, "upper"), [1, values[0][-1]], rtol=1e-5)
    np.testing.assert_allclose(single.conditional(outside, "lower"), [values[0][0], 0], rtol=1e-5)
    assert single.pf_for(U, "lower") < single.pf < single.pf_for(U, "upper")
    assert single.pf_for(U) == pytest.approx(float(single.pf), rel=1e-4)


def test_pf_for_other_distributions_pooled(study):
    means, stds = np.array([[2.0], [4.0]]), np.array([[1e-4, 0.3, 0.7]])
    exact = tail((6 - means) / np.hypot(1, stds))
    np.testing.assert_allclose(study.pf_for(rel.Normal(means, stds)), exact, rtol=0.05)
    low, high = study.interval_for(rel.Normal(means, stds), 0.9999)
    assert np.all((low < exact) & (exact < high) & (high < 1.15 * low))
    counts = stats.binom(4, 0.3, loc=1)
    assert study.pf_for(counts) == pytest.approx(
        counts.pmf(range(6)) @ tail(6 - np.arange(6)), rel=0.04
    )


@pytest.mark.thorough
def test_pf_for_is_differentiable(study):
    def log_pf(parameters):
        return jnp.log(study.pf_for(rel.Normal(*parameters)))

    beta = 4 / np.hypot(1, 0.5)
    hazard = stats.norm.pdf(beta) / tail(beta) / np.hypot(1, 0.5)
    exact = [hazard, hazard * 4 * 0.5 / 1.25]
    np.testing.assert_allclose(jax.grad(log_pf)(jnp.array([2.0, 0.5])), exact, rtol=0.03)


@pytest.mark.parametrize("family", [rel.Gumbel, rel.LogNormal])
@pytest.mark.thorough
def test_gradients_agree_with_differences(single, family):
    def log_pf(mean):
        return jnp.log(single.pf_for(family(mean=mean, std=0.2)))

    assert jax.grad(log_pf)(3.0) == pytest.approx(
        float(log_pf(3.01) - log_pf(2.99)) / 0.02, rel=0.03
    )


def test_weight_outside_the_range_is_warned_of(single):
    with pytest.warns(rel.ReliabilityWarning, match="outside the range"):
        pf = single.pf_for(rel.Normal(-3, 0.5))
    low, high = single.interval_for(rel.Normal(-3, 0.5))
    assert low < tail(9 / np.hypot(1, 0.5)) < pf < high


@given(
    widths=arrays(float, 7, elements=st.floats(0.01, 10)),
    falls=arrays(float, 7, elements=st.floats(0.01, 5)),
)
def test_interpolation_is_monotone_and_is_pchip(float64, widths, falls):
    knots, logs = np.cumsum([0, *widths]), -np.cumsum([0, *falls])
    curve = conditional.Curve(knots.reshape(2, 4), logs.reshape(2, 4), None, np.float64(1))
    y = np.linspace(0, knots[-1], 200)
    found = np.asarray(jax.jit(conditional.log_q_at, static_argnums=2)(curve, y, "cubic"))
    assert np.all(np.diff(found) <= 1e-12)
    inner = (y >= knots[1]) & (y <= knots[-2])
    np.testing.assert_allclose(found[inner], PchipInterpolator(knots, logs)(y[inner]), atol=1e-9)


@pytest.mark.parametrize(
    "problem", [plane(0, -0.2), plane(1, 0.2, level=4)], ids=["both tails", "middle"]
)
def test_a_variable_that_is_not_monotone_clears_ok(problem):
    with pytest.warns(rel.ReliabilityWarning, match="monotone"):
        assert np.all(study_of(problem).runs.status == rel.Status.NOT_MONOTONE)


@pytest.mark.thorough
def test_an_earlier_result_places_the_levels_for_free(study, single):
    runs = study_of(plane(), previous=single).runs
    assert_mean_is(runs.pf, tail(6 / 2**0.5), bias=0.02, resolution=0.02)
    assert (
        np.mean(runs.n_calls / runs.n_levels)
        < np.mean(study.runs.n_calls / study.runs.n_levels) - 25
    )


def test_each_level_has_its_chains_figures(study):
    runs = study.runs
    is_sampled = np.arange(runs.spreads.shape[1]) < np.asarray(runs.n_levels)[:, None]
    for figures in (runs.acceptance_rates, runs.correlation_factors, runs.spreads):
        np.testing.assert_array_equal(np.isfinite(figures), is_sampled)
    assert np.all(runs.acceptance_rates[:, 0] == 1)
    assert np.all(runs.correlation_factors[:, 0] == 0)
    assert np.median(runs.acceptance_rates[:, 5]) == pytest.approx(0.34, abs=0.05)
    assert runs.conditional_samples is None


@pytest.mark.thorough
def test_kept_samples_and_acceptance_at_a_fixed_spread_follow_their_laws():
    options = {"spread": 0.5, "adaptive": False, "keep_samples": True, "min_pf": 1e-4}
    runs = study_of(plane(), bounds=(0, 5), **options).runs
    assert_mean_is(runs.conditional(3.0), tail(3), bias=0.01, resolution=0.02)
    grid = np.asarray(runs.grid)[..., None]
    u, y = (np.asarray(runs.conditional_samples[name]) for name in "uy")
    assert u.shape == (*runs.grid.shape, 200)
    np.testing.assert_allclose(y, np.broadcast_to(grid, y.shape), atol=1e-5)
    assert np.all(u + y >= 6 - 1e-5)
    for row in (0, 2, -1):  # Given failure at the grid's value, these shares are uniform.
        shares = tail(u[:, row]) / tail(6 - grid[:, row])
        assert_mean_is(shares.mean(axis=1), 0.5, resolution=0.01)

    # Before the first move, chains sample u ≥ 1, unless a run took a level more to get there.
    levels = np.asarray(runs.n_levels) - np.array([len(np.unique(own)) for own in grid]) + 1
    both_inside = stats.multivariate_normal(cov=[[1, 0.75**0.5], [0.75**0.5, 1]]).cdf([-1, -1])
    rates = np.asarray(runs.acceptance_rates)[np.arange(len(levels)), levels]
    assert_mean_is(rates, both_inside / tail(1), resolution=0.005)
    assert set(np.unique(runs.spreads[:, 1:4])) == {0.5}


def within_level(key, point, spread, g, threshold):
    """Conditional sampling, which it equals only if its g is that of the level."""
    candidate = jnp.sqrt(1 - spread**2) * point + spread * jax.random.normal(key, point.shape)
    return jnp.where(g(candidate) <= threshold, candidate, point)


@pytest.mark.thorough
def test_a_kernel_that_calls_g_finds_pf_within_a_budget():
    options = {"n_runs": 400, "variable": "y", "kernel": within_level, "max_calls": 30_000}
    runs = rel.replicate(KEY, rel.susi, plane(), **options).runs
    assert np.all(runs.ok)
    assert 20_000 < runs.n_calls.max() <= 30_000
    assert_mean_is(runs.pf, tail(6 / 2**0.5), bias=0.02, resolution=0.02)
    assert_covers(runs, tail(6 / 2**0.5))
    assert np.median(runs.acceptance_rates[:, 5]) > 0.25


@pytest.mark.thorough
def test_one_run_keeps_no_samples_where_none_fail_and_stores_them(tmp_path):
    problem = rel.Problem(lambda x: x["t"] - x["u"], {"u": rel.Uniform(0, 1.5), "t": 1.0})
    result = rel.susi(KEY, problem, variable="t", bounds=(0, 3), whole=True, keep_samples=True)
    assert result.grid[:3].tolist() == [0, 1, 2]
    result.save(tmp_path / "result")
    loaded = rel.load(tmp_path / "result")
    u = np.asarray(loaded.conditional_samples["u"])
    assert u[0].min() < 0.1 < 1 <= u[1].min()
    assert np.isnan(u[2:]).all()
    np.testing.assert_array_equal(loaded.acceptance_rates, result.acceptance_rates)


@pytest.mark.thorough
def test_a_budget_is_kept_where_the_thesis_fails():
    problem = rel.problems.get("exponential_convex", d=2).problem
    runs = rel.replicate(
        KEY, rel.susi, problem, n_runs=500, variable=("x", 0), max_calls=12_000
    ).runs
    assert runs.n_calls.max() <= 12_000
    assert np.sqrt(np.mean((np.asarray(runs.pf) / 1e-6 - 1) ** 2)) < 0.45
    assert_covers(runs, 1e-6)


@pytest.mark.thorough
def test_time_as_the_variable_under_jit_and_vmap_with_correlated_inputs():
    def at(level):
        inputs = {"t": 1.0, "a": U, "level": level, "b": U}
        problem = rel.Problem(
            lambda x: x["level"] - jnp.sqrt(x["t"]) - x["a"] - x["b"],
            inputs,
            correlation={("a", "b"): -0.5},
        )
        return rel.susi(KEY, problem, variable="t", bounds=(0, 9))

    batched, levels = jax.jit(jax.vmap(at)), np.array([4.0, 5.0, 400.0])
    results = batched(levels)
    assert results.status.tolist() == [rel.Status.OK, rel.Status.OK, rel.Status.MAX_LEVELS]
    assert np.isnan(results.pf[2])
    assert np.all(np.abs(np.log(results.pf[:2] / tail(levels[:2] - 1))) < 4 * results.cov[:2])
    low, high = results.conditional_interval(np.array([0.0, 4.0]), 0.9999)
    truth = tail(levels[:, None] - [0, 2])
    assert np.all((low <= truth) & (truth <= high))
    with compilations() as compiled:
        batched(levels + 1)
    assert compiled == []


@pytest.mark.thorough
def test_the_network_example(tmp_path):
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "network.py"))
    seen, scope = [], example["main"].__globals__
    scope["flow_margin"] = lambda x: seen.append(x["removed"]) or example["flow_margin"](x)
    result = example["main"](n_samples=300)
    assert result.n_calls == len(seen)
    assert set(seen) <= set(range(76))
    removed, rng = float(np.unique(result.grid)[-3]), np.random.default_rng(0)
    margins = [
        example["flow_margin"]({"removed": removed, "capacity": rng.random(84)})
        for _ in range(1500)
    ]
    low, high = result.conditional_interval(removed, 0.9999)
    assert 0 < low < np.mean(np.array(margins) <= 0) < high < 20 * low
    result.save(tmp_path / "result")
    assert rel.load(tmp_path / "result").conditional(removed) == result.conditional(removed)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variable": "z"}, "variable must name.*'u', 'y'"),
        ({"variable": "level"}, "bounds="),
        ({"variable": "level", "bounds": (0, 1)}, "own value"),
        ({"bounds": (2, 1)}, "low below high"),
        ({"bounds": 3}, "bounds"),
        ({"bounds": (0, 1.5), "whole": True}, "whole"),
        ({"previous": 3}, "previous"),
        ({"max_calls": 50}, "max_calls"),
        ({"min_pf": 2}, "min_pf"),
        ({"kernel": "gibbs"}, "kernel"),
        ({"spread": 2}, "spread"),
        ({"keep_samples": 100}, "keep_samples"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.susi(KEY, plane(), **{"variable": "y", **options})


def test_a_correlated_variable_is_refused():
    problem = rel.Problem(sum, [U, U, U], correlation=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match="correlated"):
        rel.susi(KEY, problem, variable=1)
    assert isinstance(rel.SusiSampler(problem, variable=2), rel.SusiSampler)


@pytest.mark.thorough
def test_a_budget_serves_a_pf_of_1e_8_and_says_when_it_does_not():
    def runs_at(pf):
        problem = rel.problems.get("linear", d=2, beta=stats.norm.isf(pf)).problem
        options = {"n_runs": 200, "variable": ("x", 0), "max_calls": 12_000}
        with quietly():
            return rel.replicate(KEY, rel.susi, problem, **options).runs

    runs = runs_at(1e-8)
    assert np.mean(runs.ok) >= 0.95
    assert_mean_is(runs.pf, 1e-8, bias=0.05)
    assert not np.any(runs_at(1e-12).ok)
