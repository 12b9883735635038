"""An outcome of a discrete input that matters, and that chains cannot find."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import KEY, assert_mean_is, quietly, tail

pytestmark = pytest.mark.thorough
UNSEEN = rel.Status.UNSEEN_OUTCOME


def accidental_load(chance=1e-5, wrap=lambda g: g):
    """pf = 0.470 · chance."""
    inputs = {
        "R": rel.Normal(8.0, 1.0),
        "on": stats.bernoulli(chance),
        "S": rel.Gumbel(mean=8.0, cov=0.15),
    }
    return rel.Problem(wrap(lambda x: x["R"] - x["on"] * x["S"]), inputs)


def runs_of(problem, method=rel.subset_simulation, n_runs=60):
    with quietly():
        return rel.replicate(KEY, method, problem, n_runs=n_runs).runs


@pytest.mark.parametrize("method", [rel.subset_simulation, rel.sis, rel.importance_sampling])
def test_no_run_that_misses_a_rare_load_is_ok(method):
    runs = runs_of(accidental_load(), method)
    low, high = map(np.asarray, runs.interval(0.999))
    assert np.all(((low <= 4.70e-6) & (high >= 4.70e-6)) | ~np.asarray(runs.ok))
    assert np.all((np.asarray(runs.pf) > 4.70e-7) | ~np.asarray(runs.ok))


def test_the_status_names_the_cause():
    assert np.mean(np.asarray(runs_of(accidental_load()).status) == UNSEEN) > 0.9


def test_estimate_weighs_it_rightly():
    runs = runs_of(accidental_load(), rel.estimate, n_runs=20)
    assert np.all(runs.ok)
    assert_mean_is(runs.pf, 4.70e-6, bias=0.01)


def test_an_outcome_that_is_drawn_often_enough_raises_no_alarm():
    runs = runs_of(accidental_load(1e-2))
    assert np.all(runs.ok)
    assert_mean_is(runs.pf, 4.70e-3)


def with_count(law, effect, hidden_from=99.0):
    def g(x):
        return 5 - x["u"] - x["effect"] * x["n"] - jnp.where(x["n"] >= x["from"], 6, 0)

    return rel.Problem(
        g, {"u": rel.Normal(0.0, 1.0), "n": law, "effect": effect, "from": hidden_from}
    )


@pytest.mark.parametrize("effect", [0.0, -0.5, 0.05, 1.0])
def test_a_count_that_chains_can_climb_or_that_does_no_harm_raises_no_alarm(effect):
    law = stats.poisson(1.0)
    runs = runs_of(with_count(law, effect))
    counts = np.arange(40)
    assert np.all(runs.ok)
    assert_mean_is(runs.pf, law.pmf(counts) @ tail(5 - effect * counts))


def test_an_outcome_that_alone_has_an_effect_is_found():
    runs = runs_of(with_count(stats.poisson(1.0), 0.0, hidden_from=8.0))  # pf = 8.9e-6
    is_low = np.asarray(runs.pf) < 2e-6
    assert is_low.any()
    assert np.all(np.asarray(runs.status)[is_low] == UNSEEN)


def test_a_black_box_gets_the_status_without_further_calls():
    problem = accidental_load(wrap=lambda g: rel.BlackBox(g, vectorized=True))
    with pytest.warns(rel.ReliabilityWarning, match="UNSEEN_OUTCOME"):
        rel.subset_simulation(KEY, problem, n_samples=1000)


@pytest.mark.parametrize(
    ("method", "options"),
    [(rel.active_kriging, {"n_probes": 0}), (rel.local_subset_simulation, {})],
    ids=["unseen", "hit by a probe"],
)
def test_a_surrogate_whose_first_design_lacks_it_is_not_ok(method, options):
    with pytest.warns(rel.ReliabilityWarning, match="UNSEEN_OUTCOME"):
        method(KEY, with_count(stats.bernoulli(1e-6), 6.0), **options)
