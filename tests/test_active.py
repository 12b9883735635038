"""The parts that surrogate methods share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

from helpers import assert_mean_is, compilations, tail
from jaxrel.active.batch import Batch
from jaxrel.active.candidates import Candidates, sample_candidates
from jaxrel.active.criteria import expected_feasibility, u_function
from jaxrel.active.final_estimate import by_importance
from jaxrel.active.levels import as_evaluation, new_stream, subset_levels, subset_plan
from jaxrel.mcmc.turning import fill_level_with_turns
from jaxrel.methods.sser.expansion import Setting, expand
from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.fitting import Form, KrigingFitter
from jaxrel.surrogates.marginals import GRID, Marginals
from jaxrel.surrogates.space import Space
from jaxrel.surrogates.truncation import Truncation

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def plan():
    return subset_plan(2, 1000, 0.1, None)


def two_sides(points):
    return jnp.minimum(3.0 - points[:, 0], 3.2 + points[:, 0])


def test_levels_are_unbiased_in_each_failure_region(plan):
    random = np.random.default_rng(0)
    parts = []
    for _ in range(300):
        *_, last = subset_levels(plan, random, 2, Partial(two_sides))
        failed = last.points[last.values <= 0, 0]
        parts.append(np.exp(last.log_weight) * np.array([np.sum(failed > 0), np.sum(failed < 0)]))
    right, left = np.transpose(parts)
    assert_mean_is(right, tail(3.0))
    assert_mean_is(left, tail(3.2))


@pytest.mark.parametrize("is_turning", [True, False])
def test_only_turns_carry_chains_to_another_region(plan, is_turning):
    random = np.random.default_rng(0)
    *_, last = subset_levels(plan, random, 2, Partial(two_sides))
    seeds = np.tile([3.5, 0.0], (plan.n_seeds, 1))
    state = last.state._replace(seeds=seeds, seed_values=two_sides(seeds), spread=np.float64(0.1))
    fill = jax.jit(fill_level_with_turns, static_argnums=(0, 1))
    filled, n_turned = fill(plan, evaluate_two_sides, new_stream(random), state, is_turning)
    points, values = filled.population[:2]
    np.testing.assert_allclose(values, two_sides(points))
    assert values.max() <= 0
    assert (points[:, 0] < 0).any() == (n_turned > 0) == is_turning


def evaluate_two_sides(points):
    return as_evaluation(two_sides(points))


def test_a_refit_compiles_no_chains_again(plan):
    random = np.random.default_rng(0)
    points = 2 * random.standard_normal((40, 2))
    fitter = KrigingFitter(Form(families=[1]), Space.plain(2))

    def log_pf(n_points, margin):
        process = fitter.tuned(points[:n_points], margin - points[:n_points, 0])
        return sample_candidates(plan, random, 2, process.latent_predictor).pf_bounds().log_pf

    log_pf(20, 3.0)
    with compilations() as compiled:
        found = log_pf(40, 2.0)
    assert compiled == []
    assert found == pytest.approx(np.log(tail(2.0)), abs=0.4)


def test_a_box_and_its_expansions_are_the_same_when_compiled(plan):
    random = np.random.default_rng(0)
    quantiles = np.stack([np.exp(0.3 * GRID), GRID, GRID])
    marginals = Marginals.of(quantiles, np.array([0, 1]), np.array([[1, 0], [0.6, 0.8]]))
    setting = Setting(random, marginals, Truncation(3), 20, plan)
    root = Box.everywhere(3)
    box = root.split(2, 1.0)[1].split(0, -0.5)[0]
    normals = random.standard_normal((60, 3))
    inside = box.squeezed_in(normals)
    points = np.concatenate([normals, inside])
    values = np.sin(points).sum(axis=1)
    parent = expand(setting, root, None, points, values).piece
    piece = expand(setting, box, parent, points, values).piece._replace(scatter=0.01)

    @jax.jit
    def predict(sides, marginals, stacked, normals):
        variables = marginals.variables(sides.squeezed_in(normals), jnp)
        return stacked.mean(variables), stacked.std(variables)

    found = predict(box.sides(), marginals, piece.stacked(), normals)
    np.testing.assert_allclose(found, piece.predict(marginals.variables(inside)), atol=1e-10)


def test_u_is_infinite_where_g_is_known():
    u = u_function(np.array([-2.0, 1.0, 3.0]), np.array([1.5, 0.0, 0.0]), threshold=1.0)
    np.testing.assert_array_equal(u, [2, np.inf, np.inf])


@pytest.mark.parametrize("mean", [-1.0, 0.0, 2.5])
def test_expected_feasibility_is_its_definition(mean):
    exact = stats.norm(mean, 0.8).expect(lambda g: 1.6 - abs(g), lb=-1.6, ub=1.6, points=[0])
    assert expected_feasibility(np.array(mean), np.array(0.8)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("coherence", [0.4, 1.0])
def test_bounds_shift_the_common_error_and_average_the_rest(coherence):
    u = np.linspace(-8, 8, 16_001)
    log_weights = stats.norm.logpdf(u) + np.log(u[1] - u[0])
    candidates = Candidates(u[:, None], log_weights, 3 - u, np.full(len(u), 0.1))
    shift = 2 * 0.1 * coherence
    spread = np.sqrt(1 + 0.1**2 * (1 - coherence**2))
    exact = tail(3), tail(3 + shift), tail((3 - shift) / spread)
    np.testing.assert_allclose(np.exp(candidates.pf_bounds(0, coherence)), exact, rtol=0.005)


def test_a_batch_larger_than_its_covariances_rank_stays_finite():
    random = np.random.default_rng(0)
    factor = random.standard_normal((200, 3))
    noise = 1e-6 * random.standard_normal((200, 200))

    class LowRank:
        def error_structure(self, candidates, capacity):
            covariance = factor @ factor.T + noise + noise.T
            return [covariance], np.zeros(200, int), np.ones((200, 1), bool)

    batch = Batch(LowRank(), factor, 200)
    with np.errstate(over="raise", invalid="raise"):
        for _ in range(40):
            batch.pick(batch.worth_settled(np.ones(200)))
    assert len(set(batch.picks)) == 40
    assert np.all(batch.std_left < 0.1)


def few_failures_in_many_dimensions(random, scores):
    points = random.standard_normal((len(scores), 200))
    points[:, 0] = scores
    return Candidates(points, 0 * scores, 4 - np.abs(scores), np.ones(len(scores)))


def test_a_surrogates_slope_steadies_a_noisy_proposal():
    random = np.random.default_rng(0)
    failures = few_failures_in_many_dimensions(random, np.full(20, 4.2))
    pilot = np.log(tail(4)), 0.01
    found, _ = by_importance(random, lambda u: 4 - u[:, 0], failures, pilot, target_cov=0.02)
    assert found.cov <= 0.02
    assert found.log_pf == pytest.approx(np.log(tail(4)), abs=4 * found.cov)


def test_a_slope_that_leads_away_from_a_minor_failure_region_is_not_followed():
    def two_sided(u):
        return np.minimum(4 - u[:, 0], 4.5 + u[:, 0])

    random = np.random.default_rng(0)
    failures = few_failures_in_many_dimensions(random, np.repeat([4.2, -4.7], [18, 2]))
    pilot = np.log(tail(4) + tail(4.5)), 0.01
    assert by_importance(random, two_sided, failures, pilot, target_cov=0.02)[0] is None
