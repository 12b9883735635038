import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import eval_hermitenorm

from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.chaos import bootstrap, fit_sparse
from jaxrel.surrogates.marginals import GRID, Marginals
from jaxrel.surrogates.pls_pce import PlsPceFitter
from jaxrel.surrogates.truncation import Truncation
from jaxrel_kernels.polynomials import hermite_recurrence, orthonormal

pytestmark = pytest.mark.usefixtures("float64")
HERMITE = hermite_recurrence(4)[None]


@given(st.floats(-9, 9))
def test_hermite_polynomials_match_scipy(x):
    expected = [eval_hermitenorm(k, x) / math.sqrt(math.factorial(k)) for k in range(5)]
    np.testing.assert_allclose(
        orthonormal(np.array([[x]]), HERMITE, np).ravel(), expected, atol=1e-11
    )


@given(st.floats(-8, 8), st.floats(0.5, 4), st.sampled_from([np.exp, np.arctan, np.positive]))
def test_bases_are_orthonormal_on_any_part_of_any_marginal(low, width, quantile):
    marginals = Marginals.of(quantile(GRID)[None], np.zeros(0), np.zeros((0, 0)))
    box = Box(np.array([low]), np.array([low + width]))
    scores = low + width * (np.arange(4000)[:, None] + 0.5) / 4000
    masses = stats.norm.pdf(scores[:, 0])
    table = orthonormal(marginals.variables(scores).T, marginals.recurrence(box, scores, 3), np)[
        :, 0
    ]
    np.testing.assert_allclose(table * masses / masses.sum() @ table.T, np.eye(4), atol=0.02)


@given(st.floats(-30, 30), st.sampled_from([0.01, 1, np.inf]), st.floats(-5, 5))
def test_boxes_keep_their_precision_in_both_tails(low, width, score):
    box, law = Box(np.array([low]), np.array([low + width])), stats.truncnorm(low, low + width)
    inside = box.squeezed_in(np.array([[score]]))[0, 0]
    assert law.cdf(inside) == pytest.approx(stats.norm.cdf(score), rel=1e-4)
    assert box.log_probability == pytest.approx(stats.norm.logpdf(inside) - law.logpdf(inside))


@given(st.integers(1, 4), st.integers(1, 5), st.sampled_from([0.5, 0.75, 1]), st.integers(1, 4))
def test_truncations_match_their_definition(dimension, degree, q_norm, interaction):
    rule = Truncation(degree, q_norm, interaction)
    expected = [
        powers
        for powers in itertools.product(range(degree + 1), repeat=dimension)
        if np.sum(np.power(powers, q_norm)) ** (1 / q_norm) <= degree + 1e-6
        and np.count_nonzero(powers) <= interaction
    ]
    assert sorted(map(tuple, rule.terms(dimension).dense(dimension))) == expected
    assert rule.n_interactions(dimension) == len(expected) - 1 - dimension * degree


def test_a_sparse_function_of_many_variables_is_recovered_without_the_full_basis():
    x = np.random.default_rng(0).normal(size=(200, 500))  # 2.6e9 terms have a degree up to 4.
    values = 1 + 3 * x[:, 7] + 2 * x[:, 400] + x[:, 7] * x[:, 400] + 0.5 * (x[:, 99] ** 2 - 1)
    fit = fit_sparse(x, values, np.ones(200), HERMITE, Truncation(4), 30)
    assert np.abs(fit.errors).max() < 1e-8
    large = np.sort(fit.coefficients[np.abs(fit.coefficients) > 1e-8])
    np.testing.assert_allclose(large, [0.5**0.5, 1, 1, 2, 3])


def test_the_bootstrap_gives_the_coefficients_standard_errors():
    random = np.random.default_rng(0)
    x = random.normal(size=(256, 2))
    values = x[:, 0] + x[:, 1] ** 2 + 0.1 * random.normal(size=256)
    fit = fit_sparse(x, values, np.ones(256), HERMITE, Truncation(4), 30)
    expected = 0.1 * np.sqrt(np.diag(np.linalg.inv(fit.basis.T @ fit.basis)))
    replications = bootstrap(random, fit, values, np.ones(256), 200)
    assert len(expected) <= 5
    np.testing.assert_allclose(replications.std(axis=1), expected, rtol=0.3)


def ridges(x):
    return 4 + x[:, :10].sum(axis=1) / 10**0.5 + 0.3 * (x[:, 0] - x[:, 1]) ** 2


@pytest.mark.parametrize(("additive", "accuracy"), [(False, 0.1), (True, 0.5)], ids=["W", "R"])
def test_pls_pce_predicts_with_honest_errors(additive, accuracy):
    random = np.random.default_rng(0)
    x, queries = random.normal(size=(250, 20)), random.normal(size=(500, 20))
    noise = 0.05 * random.normal(size=750)
    model = PlsPceFitter(np.zeros(20), 2, Truncation(7, 0.75), additive).fit(
        x, ridges(x) + noise[:250], tune=True
    )
    mean, std = model.predict(queries)
    errors = ridges(queries) + noise[250:] - mean
    assert errors.std() < accuracy
    assert 0.75 < np.std(errors / std) < 1.35


def test_the_prediction_variance_is_wide_with_fewer_points_than_parameters():
    x, queries = np.random.default_rng(0).normal(size=(2, 12, 20))
    mean, std = (
        PlsPceFitter(np.zeros(20), 2, Truncation(7, 0.75), False)
        .fit(x, ridges(x), True)
        .predict(queries)
    )
    assert np.isfinite(std).all()
    assert np.mean(np.abs(mean - ridges(queries)) < 2 * std) > 0.8
