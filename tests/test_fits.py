"""`rel.surrogates`, on data of the user's own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxrel as rel
from helpers import compilations, thorough
from jaxrel.surrogates import PLS, GaussianProcess, PCKriging, PolynomialChaos

SPANS = np.array([1.0, 1e4])
X, QUERIES = (np.random.default_rng(n).uniform(-1, 1, (n, 2)) * SPANS for n in (50, 9))
QUERIES *= 0.7


def wavy(x, xp=np):
    return 1e6 * (xp.sin(2 * x[..., 0]) + 0.3 * (x[..., 1] / 1e4) ** 2)


@functools.cache
def fitted(kind):
    return kind.fit(X, wavy(X))


kinds = pytest.mark.parametrize(
    "kind", [GaussianProcess, thorough(PCKriging), thorough(PolynomialChaos)]
)


@kinds
def test_a_fit_predicts_new_points_in_any_units(kind):
    fit = fitted(kind)
    mean, std = fit.predict(QUERIES)
    np.testing.assert_allclose(mean, wavy(QUERIES), atol=1e3)
    assert (np.abs(mean - wavy(QUERIES)) < 5 * std).all()
    assert fit(QUERIES[0]) == pytest.approx(mean[0])
    assert fit.leave_one_out_error == pytest.approx(
        np.mean(fit.leave_one_out()[0] ** 2) / wavy(X).var(), rel=0.03
    )
    assert len(fit.coefficients) == len(fit.degrees)
    assert repr(fit).startswith(f"{kind.__name__}(50 points")


@pytest.mark.thorough
@kinds
def test_predictions_keep_their_digits_under_transformations_in_float32(kind):
    fit = fitted(kind)
    queries = jnp.asarray(QUERIES)
    assert queries.dtype == np.float32
    np.testing.assert_allclose(jax.jit(jax.vmap(fit))(queries), fit(QUERIES), atol=1)
    slopes = jax.jit(lambda model, x: jax.vmap(jax.grad(model))(x))(fit, queries)
    exact = jax.vmap(jax.grad(functools.partial(wavy, xp=jnp)))(queries)
    np.testing.assert_allclose(np.asarray(slopes) * SPANS, np.asarray(exact) * SPANS, atol=1e4)


def test_grad_and_vmap_need_no_jit_and_compile_once():
    fit, point = fitted(GaussianProcess), jnp.asarray(QUERIES[0])
    np.testing.assert_allclose(jax.vmap(fit)(jnp.asarray(QUERIES)), fit(QUERIES), atol=1)
    exact = jax.grad(wavy)(point, jnp)
    jax.grad(fit)(point)
    with compilations() as compiled:
        slopes = jax.grad(fit)(point)
    assert compiled == []
    np.testing.assert_allclose(np.asarray(slopes) * SPANS, np.asarray(exact) * SPANS, atol=1e4)


def test_length_scales_are_in_the_inputs_units():
    fit = fitted(GaussianProcess)
    first, second = fit.length_scales / SPANS
    assert 0.3 < first < second < 100
    assert fit.covariance == "squared_exponential"
    assert fit.nugget < 1e-6
    np.testing.assert_array_equal(fit.directions, np.eye(2))


@pytest.mark.thorough
def test_noise_is_recognised_by_either_optimiser():
    noisy = wavy(X) + 5e4 * np.random.default_rng(0).normal(size=len(X))
    for optimizer in (None, optax.adam(0.1)):
        fit = GaussianProcess.fit(X, noisy, covariance="matern52", optimizer=optimizer)
        assert np.sqrt(fit.nugget * fit.variance) == pytest.approx(5e4, rel=4 / np.sqrt(2 * 40))


def test_an_optimiser_that_does_not_move_leaves_the_fit_worse():
    still = GaussianProcess.fit(X, wavy(X), optimizer=optax.sgd(0.0))
    assert still.leave_one_out_error > 2 * fitted(GaussianProcess).leave_one_out_error


@pytest.mark.thorough
def test_rotation_finds_a_ridge_across_the_inputs():
    x, queries = np.split(np.random.default_rng(0).normal(size=(260, 4)), [60])
    ridge = np.array([1, -1, 1, -1]) / 2

    def peaked(x):
        return 1 / (1 + (x @ ridge) ** 2) + 0.2 * x[:, 0]

    plain, rotated = (GaussianProcess.fit(x, peaked(x), rotate=each) for each in (False, True))
    errors = [np.median(np.abs(fit(queries) - peaked(queries))) for fit in (plain, rotated)]
    assert errors[1] < errors[0] / 10
    shortest = rotated.directions[:, np.argmin(rotated.length_scales)] / x.std(axis=0)
    assert abs(shortest @ ridge) / np.linalg.norm(shortest) > 0.999


@pytest.mark.thorough
def test_sobol_indices_of_the_ishigami_function():
    table = np.random.default_rng(0).uniform(-np.pi, np.pi, (3, 300))
    x = dict(zip("abc", table, strict=True))
    y = np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2
    inputs = dict.fromkeys("cab", rel.Uniform(-np.pi, np.pi))
    chaos = PolynomialChaos.fit(x, y, inputs=inputs, max_degree=12, q_norm=1.0)
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    a, b, both = parts / parts.sum()
    assert chaos.sobol_indices() == pytest.approx({"a": a, "b": b, "c": 0}, abs=1e-3)
    assert chaos.sobol_indices(True) == pytest.approx({"a": a + both, "b": b, "c": both}, abs=1e-3)
    assert chaos({"c": 0.0, "b": 1.0, "a": 0.0}) == pytest.approx(7 * np.sin(1) ** 2, abs=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("model", ["polynomial_chaos", "gaussian_process"])
def test_pls_finds_the_plane_in_which_y_varies(model):
    x = np.random.default_rng(0).normal(size=(120, 12))
    plane = stats.ortho_group.rvs(12, random_state=0)[:2]
    fit = PLS.fit(x, x @ plane[0] + 0.3 * (x @ plane[1]) ** 2, model=model, max_directions=2)
    found = np.linalg.qr(fit.directions / x.std(axis=0)[:, None])[0]
    np.testing.assert_allclose(np.linalg.norm(plane @ found, axis=1), 1, atol=1e-3)
    assert fit(plane[0] + plane[1]) == pytest.approx(1.3, abs=0.01)
    assert fit.model.degrees.shape[1] == 2


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X, wavy(X)[1:], {}, "y"),
        (X, np.where(np.arange(50) == 7, np.nan, 1), {}, "finite"),
        (X[:1], [1.0], {}, "at least"),
        ({"a": X[:, 0], "b": X[1:, 1]}, wavy(X), {}, "x"),
        (X, wavy(X), {"optimizer": "adam"}, "optax"),
        (X, wavy(X), {"trend": "liner"}, "Did you mean"),
    ],
)
def test_bad_data_and_options_are_named(x, y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GaussianProcess.fit(x, y, **options)
