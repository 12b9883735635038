import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.cross_decomposition import PLSRegression
from sklearn.gaussian_process.kernels import RBF, Matern

from jaxrel.active.candidates import priority_sample
from jaxrel.active.criteria import log_expected_improvement
from jaxrel.active.modes import modes_of
from jaxrel.active.samplers import intermediate_threshold
from jaxrel.surrogates.fitting import Form, KrigingFitter
from jaxrel.surrogates.scaling import features, squeeze_for, squeeze_grid, tamed
from jaxrel.surrogates.space import Space
from jaxrel.surrogates.subspace import Ridges, Sample, find_subspace
from jaxrel.surrogates.system import Logic
from jaxrel.surrogates.truncation import Truncation
from jaxrel.surrogates.warp import Warp, likeliest_warp
from jaxrel_kernels import kriging
from jaxrel_kernels.covariance import correlation
from jaxrel_kernels.pls import pls1

pytestmark = pytest.mark.usefixtures("float64")
seeds = st.integers(0, 2**31)
LENGTHS = np.array([0.7, 2.0])
KERNELS = [RBF(LENGTHS), Matern(LENGTHS, nu=2.5), Matern(LENGTHS, nu=1.5)]
compiled_correlation, compiled_pls = jax.jit(correlation), jax.jit(pls1, static_argnums=3)


def wavy(x):
    return np.sin(1.5 * x[:, 0]) + 0.2 * x[:, 1] ** 2


@given(seeds, st.integers(0, 2))
def test_correlations_match_scikit_learn(seed, family):
    x = np.random.default_rng(seed).normal(size=(6, 2))
    found = compiled_correlation(x / LENGTHS, x[:4] / LENGTHS, family)
    np.testing.assert_allclose(found, KERNELS[family](x, x[:4]), atol=1e-12)


@given(seeds)
def test_pls_matches_scikit_learn_and_ignores_padding(seed):
    random = np.random.default_rng(seed)
    x = random.normal(2, 1, size=(30, 8))
    y = x @ random.normal(size=8) + random.normal(size=30)
    ours, theirs = compiled_pls(x, y, np.arange(30) < 25, 3), PLSRegression(3, scale=False)
    theirs.fit(x[:25], y[:25])
    np.testing.assert_allclose(np.abs(ours.weights.T), np.abs(theirs.x_weights_), atol=1e-9)
    np.testing.assert_allclose(np.abs(ours.rotations.T), np.abs(theirs.x_rotations_), atol=1e-9)
    np.testing.assert_allclose(ours.gradient, theirs.coef_[0], atol=1e-9)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_kriging_solves_the_bordered_system(degree):
    random, family = np.random.default_rng(degree), 2 - degree
    x, queries = random.normal(size=(24, 2)), random.normal(size=(5, 2))

    def basis(points):
        powers = [p for p in itertools.product(range(3), repeat=2) if sum(p) <= degree]
        return np.stack([np.prod(points**p, axis=1) for p in powers], axis=1)

    def solved(train, at):
        gram, terms = KERNELS[family](train) + 1e-4 * np.eye(len(train)), basis(train)
        system = np.block([[gram, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
        right = np.hstack([KERNELS[family](at, train), basis(at)]).T
        weights = np.linalg.solve(system, right)
        return weights[: len(train)].T @ wavy(train), 1 + 1e-4 - np.sum(weights * right, axis=0)

    @jax.jit
    def ours(data):
        terms, at_queries = (kriging.trend_basis(each, degree) for each in (data.points, queries))
        fit = kriging.condition(data, terms, kriging.Shape(LENGTHS, 1e-4, family))
        found = kriging.mean(fit, queries, at_queries), kriging.std(fit, queries, at_queries) ** 2
        return [each[..., 0] for each in (*found, fit.variance, *kriging.leave_one_out(fit))]

    data = kriging.Data(x, wavy(x)[:, None], np.arange(24) < 20)
    mean, variance, scale, errors, stds = ours(data)
    np.testing.assert_allclose((mean, variance / scale), solved(x[:20], queries), rtol=1e-6)
    left_out = wavy(x)[0] - errors[0], stds[0] ** 2 / scale
    np.testing.assert_allclose(left_out, np.ravel(solved(x[1:20], x[:1])), rtol=1e-6)


def test_the_likelihoods_derivative_matches_differences():
    x = np.random.default_rng(0).normal(size=(16, 2))

    @jax.jit
    @jax.value_and_grad
    def deviance(v):
        data = kriging.Data(x, np.stack([wavy(x), x[:, 0] ** 3], axis=1), np.arange(16) < 14)
        return kriging.deviance(data, kriging.trend_basis(x, 1), kriging.Shape(v[:2], v[2], 1))

    at = np.array([0.8, 1.5, 0.01])
    slopes = [(deviance(at + h)[0] - deviance(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(deviance(at)[1], slopes, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_fit_is_accurate_and_honest_on_clustered_points_at_any_scale(scale):
    random = np.random.default_rng(1)
    x, queries = random.uniform(-2, 2, size=(60, 2)), random.uniform(-1.5, 1.5, size=(200, 2))
    x[40:] = x[0] + 1e-9 * random.normal(size=(20, 2))
    process = KrigingFitter(Form(), Space.plain(2)).tuned(x, scale * wavy(x))
    mean, std = (each / scale for each in process.predict(queries))
    assert np.abs(mean - wavy(queries)).max() < 0.01
    assert np.mean(np.abs(mean - wavy(queries)) < 3 * std) > 0.9
    assert process.lengths[0] < process.lengths[1]


def test_the_subspace_holds_a_direction_that_has_no_slope():
    random = np.random.default_rng(0)
    x, (along, across) = (
        random.normal(size=(250, 20)),
        stats.ortho_group.rvs(20, random_state=0)[:2],
    )
    ridges = Ridges(4, Truncation(3), 35)
    found = find_subspace(
        Sample(x, x @ along + 0.2 * (x @ across) ** 2, np.ones(250), ridges), None
    )
    assert found.directions.shape == (20, 2)
    np.testing.assert_allclose(np.linalg.norm([along, across] @ found.directions, axis=1), 1, 1e-4)


def test_only_bounded_inputs_are_squeezed():
    quantiles = stats.norm.cdf(squeeze_grid())
    assert squeeze_for(3 + 2 * quantiles) == 1
    assert squeeze_for(np.exp(squeeze_grid())) == squeeze_for(squeeze_grid()) == 0
    uniform = features(squeeze_grid()[:, None], np.ones(1))[:, 0]
    np.testing.assert_allclose(uniform, np.sqrt(12) * (quantiles - 0.5), atol=1e-12)


@given(st.lists(st.floats(allow_nan=False, allow_subnormal=False), min_size=1, max_size=12))
def test_taming_keeps_what_fails_and_leaves_nothing_infinite(values):
    values = np.array(values)
    found = tamed(values, len(values))
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found <= 0, values <= 0)


def test_taming_cuts_a_sentinel_down_to_the_ordinary_values():
    np.testing.assert_array_equal(tamed(np.array([1, 2, 9, -9999.0]), 4), [1, 2, 9, -9])


def test_priority_sampling_leaves_sums_unbiased():
    random = np.random.default_rng(0)
    worth = random.lognormal(size=200)
    draws = [priority_sample(random, np.log(worth), 20) for _ in range(2000)]
    sums = np.array([np.exp(gains).sum() for _, gains in draws])
    assert abs(sums.mean() - 200) < 4 * sums.std() / np.sqrt(2000) < 10


@pytest.mark.parametrize("mean", [-1.0, 0.0, 0.3, 4.0])
def test_expected_improvement_is_the_expected_crossing(mean):
    expected = stats.norm(-abs(mean), 0.8).expect(lambda y: y, lb=0, epsabs=0)
    assert np.exp(log_expected_improvement(mean, 0.8)) == pytest.approx(expected, rel=1e-6)


def test_emulator_thresholds_fall_by_the_mean_of_what_lies_below():
    values = np.array([1.0, 2.0, 9.0])
    assert [intermediate_threshold(last, values) for last in (np.inf, 4.0)] == [4.0, 2.75]
    assert intermediate_threshold(4.0, values - 1) == 0


def test_modes_are_told_apart_despite_repeats():
    points = np.random.default_rng(0).uniform(size=(100, 2))
    points[70:] += 5
    modes = modes_of(np.tile(points, (3, 1)))
    assert sorted(map(len, modes)) == [90, 210]


@given(seeds, st.floats(-50, 50), st.floats(0.01, 100))
def test_a_warp_keeps_signs_and_order_and_can_be_undone(seed, centre, softness):
    values = np.sort(np.r_[0, 30 * np.random.default_rng(seed).normal(size=9)])[:, None]
    warp = Warp(centre=np.array([centre]), softness=np.array([softness]))
    warped = warp.applied(values)
    np.testing.assert_array_equal(np.sign(warped), np.sign(values))
    assert (np.diff(warped, axis=0) > 0).all()
    np.testing.assert_allclose(warp.undone(warped, 0 * warped)[0], values, atol=1e-9)


@pytest.mark.parametrize("bend", [np.expm1, lambda g: -np.expm1(-g), lambda g: g])
def test_the_likeliest_warp_straightens_an_exponential(bend):
    x = np.random.default_rng(0).normal(size=(20, 2))
    margin = 1 - x @ [1, 0.5]
    basis = np.linalg.qr(np.c_[np.ones(20), x])[0]

    def squares(values):
        return np.sum((values - basis @ (basis.T @ values)) ** 2, axis=0)

    warped = likeliest_warp(bend(margin)[:, None], squares, 17).applied(bend(margin)[:, None])
    assert np.corrcoef(warped[:, 0], margin)[0, 1] > 1 - 1e-6


@given(seeds)
def test_a_systems_u_is_how_far_all_errors_must_go_whatever_the_units(seed):
    random = np.random.default_rng(seed)
    logic = Logic(((1, 2), (0, 0), (2, 3), (0, 1), (0, 2), (0, 3)))  # a, or two of the others
    mean, std = random.normal(size=(8, 4)), random.lognormal(size=(8, 4))
    units = random.lognormal(sigma=10, size=4)
    score = np.divide(*logic.with_errors(units * mean, units * std))
    for share, has_changed in ((0.999, False), (1.001, True)):
        fails = mean - share * score[:, None] * std <= 0
        system_fails = fails[:, 0] | (fails[:, 1:].sum(axis=1) >= 2)
        np.testing.assert_array_equal(system_fails != (score <= 0), has_changed)
