import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, U, assert_covers, assert_mean_is, quietly, tail, tail_problem

# One compiled program holds all of these, and the constant picks.
CASES = {
    "very rare": (lambda u: 10 - u, tail(10)),
    "plateaus": (lambda u: jnp.ceil(3 - u), tail(3)),
    "small units": (lambda u: 1e-12 * (3 - u), tail(3)),
    "large units": (lambda u: 1e12 * (3 - u), tail(3)),
    "sentinel": (lambda u: jnp.where(u > 3, -1e20, 3 - u), tail(3)),
    "infinite": (lambda u: jnp.where(u < 0, jnp.inf, 3 - u), tail(3)),
    "flat, then steep": (lambda u: 1 - jnp.exp(2 * (u - 4)), tail(4)),
    "common": (lambda u: 1 - u, tail(1)),
    "certain": (lambda u: u - 100, 1),
    "impossible": (lambda u: 1 + u**2, 0),
    "constant": (lambda u: 1 + 0 * u, 0),
    "nan": (lambda u: jnp.where(u < -3, jnp.nan, 3 - u), 2 * tail(3)),
}


def _chosen(x):
    return jnp.stack([g(x["u"]) for g, _ in CASES.values()])[x["case"].astype(int)]


def runs_of(name, n_runs=200):
    problem = rel.Problem(_chosen, {"u": U, "case": list(CASES).index(name)})
    with quietly():
        return rel.replicate(KEY, rel.sis, problem, n_runs=n_runs, n_samples=2000).runs


@pytest.mark.parametrize("name", list(CASES)[:8])
def test_unbiased_with_intervals_that_cover(name):
    runs = runs_of(name)
    assert runs.ok.mean() > 0.95
    assert_mean_is(runs.pf, CASES[name][1], bias=0.02)
    assert_covers(runs, CASES[name][1])


def test_common_failure_takes_one_level():
    assert (runs_of("common").n_calls == 2000).all()
    certain = runs_of("certain")
    np.testing.assert_allclose(certain.pf, 1, rtol=1e-6)
    assert (certain.cov == 0).all()


@pytest.mark.parametrize("name", ["impossible", "constant"])
def test_impossible_failure_ends_with_a_bound(name):
    runs = runs_of(name)
    low, high = runs.interval()
    assert (runs.status == rel.Status.STALLED).all()
    assert np.isnan(runs.pf).all()
    assert ((low == 0) & (high > 0) & (high < 0.01)).all()


def test_nan_is_counted():
    runs = runs_of("nan")
    assert ((runs.n_nan > 0) == (runs.status == rel.Status.MODEL_NAN)).all()
    assert_mean_is(runs.pf, 2 * tail(3))


@pytest.mark.thorough
def test_the_mixture_proposal_finds_every_region_of_bounded_inputs_with_the_papers_densities():
    benchmark = rel.problems.get("gaussian_mixture")
    options = {"n_samples": 2000, "proposal": "mixture", "shift": False}
    runs = rel.replicate(KEY, rel.sis, benchmark.problem, n_runs=100, **options).runs
    assert_mean_is(runs.pf, benchmark.reference_pf, bias=0.02, resolution=0.01)
    assert_covers(runs, benchmark.reference_pf)
    assert (runs.thresholds[:, 0] == 0).all()
    failed = jax.vmap(benchmark.problem.g)(runs.failure_samples[0])
    assert (failed <= 1e-4).all()


@pytest.mark.thorough
def test_the_papers_densities_say_when_their_weights_are_heavy():
    def runs_without_shift(name):
        problem = rel.problems.get(name).problem
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rel.ReliabilityWarning)
            return rel.replicate(KEY, rel.sis, problem, n_runs=40, n_samples=2000, shift=False).runs

    # On the cantilever most runs are off by a factor of 2, and on the hat next to none.
    assert runs_without_shift("cantilever").ok.sum() <= 2
    assert runs_without_shift("hat").ok.sum() >= 36


@pytest.mark.thorough
def test_the_mixture_proposal_is_unbiased_where_its_components_differ():
    benchmark = rel.problems.get("hat")
    options = {"n_samples": 2000, "proposal": "mixture"}
    runs = rel.replicate(KEY, rel.sis, benchmark.problem, n_runs=100, **options).runs
    assert_mean_is(runs.pf, benchmark.reference_pf, bias=0.01, resolution=0.02)
    assert_covers(runs, benchmark.reference_pf)


def test_a_black_box_is_counted_and_kept_within_its_budget():
    seen = []
    problem = rel.Problem(rel.BlackBox(lambda u: seen.append(u) or 5 - u), U)
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        result = rel.sis(KEY, problem, n_samples=205, max_calls=1000)
    assert len(seen) == result.n_calls == 200 + 2 * 300
    assert result.interval()[0] == 0 < tail(5) < result.interval()[1] < 1


def test_init_and_step_on_a_tiny_run():
    sampler = rel.SisSampler(tail_problem(2), n_samples=10)
    state, samples = sampler.init(KEY)
    while not state.done:
        state, samples = sampler.step(jax.random.fold_in(KEY, state.n_steps), state)
    np.testing.assert_allclose(samples.values, 2 - samples.points[:, 0], atol=1e-6)
    result = sampler.result(state)
    assert result.cov >= 0
    assert result.n_calls == 10 + 20 * (result.n_levels - 1)


@pytest.mark.parametrize(
    "options", [{"burn_in": -1}, {"weight_cov": 0}, {"proposal": "gmm"}, {"max_calls": 5}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rel.sis(KEY, tail_problem(3), **options)
