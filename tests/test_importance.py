import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import KEY, assert_covers, assert_mean_is, quietly, tail, thorough
from jaxrel_kernels import mixture
from jaxrel_kernels.moments import Moments

KEYS = jax.random.split(KEY, 100)
FUSED_ESTIMATE = jax.jit(rel.estimate)  # For hundreds of runs, one loop repays its compilation.
SHAPES = {
    "four branches": (lambda u: 3 - jnp.abs(u).max(), 1 - (1 - 2 * tail(3)) ** 2),
    "hidden": (
        lambda u: jnp.minimum(u[0] + 6, 6 * (1 - (jnp.maximum(u[1], 0) / 4.5) ** 30)),
        3.39866e-6,
    ),
    "ring": (lambda u: (25 - jnp.sum(u**2)) * (1 - 0.15 * u[0].clip(-5, 5)), np.exp(-12.5)),
    "plateau": (lambda u: jnp.where(u[0] > 4.5, -1.0, 1.0), tail(4.5)),
    "thin slab": (lambda u: jnp.abs(u[0] - 1) - 1e-4, 2e-4 * stats.norm.pdf(1)),
    "nan": (lambda u: jnp.where(u[1] > 3, jnp.nan, 3 - u[0]), 2 * tail(3)),
}


def shaped(x):
    return jax.lax.select_n(x["shape"][0], *(g(x["u"]) for g, _ in SHAPES.values()))


def problem_of(shape):
    return rel.Problem(
        shaped, {"u": rel.Normal(0.0, 1.0, shape=2), "shape": np.array([list(SHAPES).index(shape)])}
    )


def runs_of(method, problem, n_runs=100, **options):
    with quietly():
        results = [method(key, problem, **options) for key in KEYS[:n_runs]]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *results)


@pytest.mark.parametrize(
    "shape", ["four branches", "hidden", "ring", "plateau", thorough("thin slab")]
)
def test_estimate_is_right_and_knows_its_error(shape):
    runs = runs_of(FUSED_ESTIMATE, problem_of(shape))
    assert_mean_is(runs.pf, SHAPES[shape][1], bias=0.01, resolution=0.01)
    assert_covers(runs, SHAPES[shape][1])
    assert np.mean(runs.ok) > 0.95
    assert np.all(runs.cov[runs.ok] <= 0.05)


def test_estimate_reports_what_it_did():
    runs = runs_of(FUSED_ESTIMATE, problem_of("hidden"), 10)
    assert np.mean(runs.agreed) < 0.5
    assert np.median(runs.parts["subset_simulation"].pf) < 1e-8
    np.testing.assert_array_equal(runs.n_calls, sum(part.n_calls for part in runs.parts.values()))
    one = jax.tree.map(lambda x: x[0], runs)
    assert one.method == "importance_sampling"
    assert np.all(jax.vmap(SHAPES["hidden"][0])(one.failure_samples["u"]) <= 0)
    assert all(name in str(one) for name in one.parts)


def test_estimate_pools_subset_runs_where_weights_would_be_slower():
    runs = runs_of(FUSED_ESTIMATE, problem_of("thin slab"), 20)
    assert np.all(runs.method != "importance_sampling")
    assert np.all(runs.n_terms >= 10)


def test_estimate_counts_nan_and_says_so():
    with pytest.warns(rel.ReliabilityWarning, match="MODEL_NAN"):
        result = rel.estimate(KEY, problem_of("nan"))
    assert result.pf == pytest.approx(SHAPES["nan"][1], rel=4 * float(result.cov))
    assert result.n_nan > 0


@pytest.mark.thorough
def test_estimate_serves_a_black_box_system_within_its_budget():
    seen = []

    def both(x):
        seen.extend(x[:, 0])
        return np.stack([3.0 - x[:, 0], 3.5 - x[:, 1]], axis=1)

    system = rel.Series(rel.BlackBox(both, vectorized=True), names=["a", "b"])
    problem = rel.Problem(system, rel.Normal(0.0, 1.0, shape=20))
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        result = rel.estimate(KEY, problem, target_cov=0.01, max_calls=20_000)
    assert 15_000 < result.n_calls == len(seen) <= 20_000
    assert result.pf == pytest.approx(tail(3) + tail(3.5), rel=4 * float(result.cov))
    assert result.component_shares["b"] == pytest.approx(
        tail(3.5) / (tail(3) + tail(3.5)), abs=0.05
    )


def test_importance_sampling_is_unbiased_and_covers():
    runs = runs_of(rel.importance_sampling, problem_of("four branches"))
    assert_mean_is(runs.pf, SHAPES["four branches"][1], resolution=0.002)
    assert_covers(runs, SHAPES["four branches"][1])
    assert np.all(runs.ok)
    assert np.all(runs.n_terms == 10_000)


def curved(x):
    return 4 + 1.25 * (x[0] - x[1]) ** 2 - x.sum() / len(x) ** 0.5


@pytest.mark.parametrize("dimension", [100, thorough(1000)])
def test_gradients_pick_out_the_subspace(dimension):
    problem = rel.Problem(curved, rel.Normal(0.0, 1.0, shape=dimension))
    runs = runs_of(rel.importance_sampling, problem, 20, target_cov=0.02)
    assert_mean_is(runs.pf, 6.620614e-6, resolution=0.01)
    assert np.all(runs.n_directions == 2)
    assert np.all(runs.cov <= 0.02)
    assert np.all(runs.n_calls < 30_000)


@pytest.mark.thorough
def test_earlier_results_as_the_start():
    inputs = {"x": rel.Uniform(2.0, 3.0), "y": rel.LogNormal(mean=1.0, cov=0.2)}
    problem = rel.Problem(lambda x: 0.4999 - jnp.abs(x["x"] - 2.5), inputs)
    start = [rel.form(problem), rel.subset_simulation(KEY, problem, n_samples=1000)]
    runs = runs_of(
        rel.importance_sampling, problem, 30, start=start, n_refinements=0, n_samples=4000
    )
    assert_mean_is(runs.pf, 2e-4, bias=2e-3, resolution=0.01)
    assert np.all(runs.n_calls == 4000)
    with pytest.raises(ValueError, match="same random inputs"):
        rel.importance_sampling(KEY, problem_of("ring"), start=start)


def test_heavy_weights_clear_ok():
    # Each of 60 inputs can fail alone, and eight directions cannot hold that.
    problem = rel.Problem(lambda u: 4.5 - u.max(), rel.Normal(0.0, 1.0, shape=60))
    runs = runs_of(rel.importance_sampling, problem, 20)
    assert np.all(runs.status == rel.Status.HEAVY_WEIGHTS)


@pytest.mark.thorough
def test_estimate_under_vmap_is_estimate():
    problem = problem_of("thin slab")
    together = jax.vmap(rel.estimate, (0, None))(KEYS[:2], problem)
    np.testing.assert_allclose(together.log_pf, runs_of(rel.estimate, problem, 2).log_pf, atol=0.2)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        (rel.estimate, {"target_cov": 0}, "target_cov"),
        (rel.estimate, {"max_calls": -1}, "max_calls"),
        (rel.importance_sampling, {"start": 3}, "start must be"),
        (rel.importance_sampling, {"start": []}, "start must be"),
        (rel.importance_sampling, {"n_components": 0}, "n_components"),
        (rel.importance_sampling, {"max_calls": 1000, "batch_size": 1000}, "Raise max_calls"),
    ],
)
def test_bad_arguments_are_named(method, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        method(KEY, problem_of("ring"), **options)


@given(st.lists(st.floats(-60, 0), min_size=6, max_size=6), st.floats(-500, 0))
def test_moments_in_two_parts_are_those_of_the_whole(logs, shift):
    numbers, logs = np.exp(logs), jnp.array(logs) + shift
    moments = jax.jit(lambda: Moments.zero())().plus(logs[:3]).plus(logs[3:])
    assert moments.log_mean == pytest.approx(np.log(numbers.mean()) + shift, abs=1e-3)
    assert moments.cov == pytest.approx(numbers.std(ddof=1) / numbers.mean() / 6**0.5, abs=1e-3)


@given(st.lists(st.floats(-2, 2), min_size=25, max_size=25))
def test_a_mixture_has_the_density_of_its_covariance(numbers):
    root = np.reshape(numbers, (5, 5))
    covariance = root @ root.T + np.eye(5)
    arrays = map(jnp.asarray, (np.zeros(1), root[:1], covariance[None], root))
    found = jax.jit(log_density_of)(*arrays) - 2.5 * float(np.log(2 * np.pi))
    np.testing.assert_allclose(
        found, stats.multivariate_normal(root[0], covariance).logpdf(root), rtol=1e-4
    )


def log_density_of(log_shares, means, covariances, points):
    return mixture.log_density(mixture.Mixture.of(log_shares, means, covariances), points)


@pytest.mark.thorough
def test_the_error_bar_holds_where_failure_has_as_many_modes_as_the_proposal_has_parts():
    problem = rel.Problem(lambda u: jnp.min(4.5 - u[:8]), rel.Normal(0.0, 1.0, shape=14))
    runs = rel.replicate(KEY, rel.estimate, problem, n_runs=200).runs
    assert_covers(runs, 1 - (1 - tail(4.5)) ** 8)
