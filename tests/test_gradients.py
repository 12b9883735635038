import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, assert_mean_is, recording, tail, tail_problem, thorough
from jaxrel_kernels.boundary import window_at_zero
from jaxrel_kernels.selection import thinned

KEYS = jax.random.split(KEY, 40)


def hazard(beta):
    return stats.norm.pdf(beta) / tail(beta)


def over_keys(function, *arguments):
    compiled = jax.jit(function)
    return np.array([compiled(*arguments, key) for key in KEYS])


def lognormals(theta):
    inputs = {
        "R": rel.LogNormal(log_mean=theta[0], log_std=theta[1]),
        "S": rel.LogNormal(log_mean=0.0, log_std=0.3),
        "k": theta[2],
    }
    copula = rel.GaussianCopula({("R", "S"): theta[3]})
    return rel.Problem(lambda x: x["k"] * x["R"] - theta[4] * x["S"], inputs, copula=copula)


def exact_log_pf(theta):
    spread = jnp.sqrt(theta[1] ** 2 + 0.09 - 0.6 * theta[1] * theta[3])
    return jax.scipy.stats.norm.logcdf(-(theta[0] + jnp.log(theta[2] / theta[4])) / spread)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (rel.subset_simulation, {}),
        thorough(rel.sis, {}),
        thorough(rel.importance_sampling, {}),
        (rel.monte_carlo, {"n_samples": 1_000_003}),
        thorough(rel.estimate, {}),
    ],
)
def test_parameters_constants_correlations_and_closures(method, options):
    theta = jnp.array([1.2, 0.25, 1.5, -0.2, 1.3])
    gradient = jax.grad(lambda theta, key: method(key, lognormals(theta), **options).log_pf)
    ratios = over_keys(gradient, theta) / np.asarray(jax.grad(exact_log_pf)(theta))
    for column in ratios.T:
        assert_mean_is(column, 1, bias=0.01, resolution=0.02)


def test_every_way_of_differentiating_agrees_and_leaves_the_value_alone():
    def run(beta):
        return rel.subset_simulation(KEY, tail_problem(beta))

    result, (value, slope) = run(3.0), jax.value_and_grad(lambda beta: run(beta).log_pf)(3.0)
    # The plain call is compiled in pieces, which round otherwise. One sample would be 1e-4.
    assert value == pytest.approx(float(result.log_pf), rel=1e-6)
    assert slope == pytest.approx(-hazard(3), rel=0.2)
    _, change = jax.jvp(
        lambda beta: (r := run(beta), (r.pf, r.beta, r.cov, r.interval()[1]))[1], (3.0,), (1.0,)
    )
    expected = result.pf * slope, -slope / hazard(result.beta), np.nan, result.interval()[1] * slope
    np.testing.assert_allclose(change, expected, rtol=1e-3)

    betas = jnp.array([3.0, 5.0, 0.0, -1.5, -100.0])
    inside_out = jax.grad(lambda betas: jax.jit(jax.vmap(run))(betas).log_pf.sum())(betas)
    assert inside_out[0] == pytest.approx(float(slope), rel=1e-3)
    np.testing.assert_allclose(inside_out, -hazard(np.asarray(betas, float)), rtol=0.2)


@pytest.mark.thorough
def test_a_network_and_a_map_that_close_over_weights(float64):
    def beta(weights, key):
        inputs = rel.Rosenblatt(lambda u: weights["scale"] * u, 3)
        problem = rel.Problem(lambda x: 3 - jnp.sum(weights["layer"] @ x), inputs)
        return rel.subset_simulation(key, problem, n_samples=4000).beta

    weights = {"layer": jnp.array([[0.1, 0.2, 0.3], [0.3, 0.3, 0.2]]), "scale": 1.2}
    exact = jax.grad(lambda w: 3 / w["scale"] / jnp.linalg.norm(w["layer"].sum(axis=0)))(weights)
    found = jax.jit(jax.vmap(jax.grad(jax.jit(beta)), (None, 0)))(weights, KEYS)
    assert_mean_is(found["scale"], exact["scale"], bias=0.01, resolution=0.02)
    assert_mean_is(found["layer"][:, 1, 2], exact["layer"][1, 2], bias=0.01, resolution=0.02)


def test_a_pooled_estimate_has_a_gradient():
    def log_pf(beta):
        return rel.replicate(KEY, rel.subset_simulation, tail_problem(beta), n_runs=50).log_pf

    assert jax.grad(log_pf)(4.0) == pytest.approx(-hazard(4), rel=0.03)


def shaped(x):
    """One program for many shapes of g, all of which fail where u₀ > θ."""
    margin, other = x["theta"] - x["u"][0], x["u"][1]
    smooth = [
        margin * 1e-12,
        margin * 1e12,
        jnp.expm1(margin) * jnp.exp(other),
        1 - jnp.exp(-8 * margin),
    ]
    rough = [
        jnp.ceil(margin),
        jnp.ceil(50 * margin),
        jnp.sign(margin),
        jnp.maximum(margin, 0),
        4 - x["u"][0] - 5.0 * (margin < 0).astype(float),
        jnp.minimum(4 - other, jnp.where(margin < 0, -1.0, 5.0)),
    ]
    return jax.lax.select_n(x["shape"][0], *smooth, *rough)


def slope_for(theta, shape, key):
    inputs = {"theta": theta, "u": rel.Normal(0.0, 1.0, shape=2), "shape": shape}
    return rel.subset_simulation(key, rel.Problem(shaped, inputs)).log_pf


SLOPE = jax.jit(jax.grad(slope_for))


@pytest.mark.parametrize("shape", range(4))
def test_units_and_nonlinear_margins_do_not_matter(shape):
    slopes = [SLOPE(2.5, jnp.array([shape]), key) for key in KEYS]
    assert_mean_is(slopes, -hazard(2.5), bias=0.05, resolution=0.03)


@pytest.mark.parametrize("shape", range(4, 10))
def test_a_jump_gives_nan_and_never_a_zero(shape):
    assert np.isnan([SLOPE(2.5, jnp.array([shape]), key) for key in KEYS[:10]]).all()


def test_outside_jit_a_jump_is_warned_of():
    def log_pf(beta):
        return rel.monte_carlo(
            KEY, rel.Problem(lambda u: jnp.ceil(beta - u), U), n_samples=1000
        ).log_pf

    with pytest.warns(rel.ReliabilityWarning, match="NO_DERIVATIVE"):
        assert np.isnan(jax.grad(log_pf)(1.0))


@pytest.mark.thorough
def test_a_discrete_input_is_no_jump():
    inputs = {"n": stats.poisson(2), "u": U}

    def log_pf(capacity, key):
        problem = rel.Problem(lambda x: capacity - x["n"] - x["u"], inputs)
        return rel.subset_simulation(key, problem).log_pf

    counts, masses = np.arange(40), stats.poisson(2).pmf(np.arange(40))
    exact = -(masses @ stats.norm.pdf(9 - counts)) / (masses @ tail(9 - counts))
    assert_mean_is(over_keys(jax.grad(log_pf), 9.0), exact, bias=0.02, resolution=0.02)


@pytest.mark.parametrize(
    ("method", "wrap", "words"),
    [
        (rel.robust_susi, None, "cannot be differentiated"),
        (lambda _, problem: rel.sorm(problem), None, "cannot be differentiated"),
        (rel.active_kriging, None, "cannot run under"),
        (rel.subset_simulation, rel.BlackBox, "rel.sensitivities"),
    ],
)
def test_what_has_no_derivative_says_so(method, wrap, words):
    def log_pf(mean):
        return method(
            KEY, rel.Problem((wrap or (lambda g: g))(lambda u: 3 - u), rel.Normal(mean, 1.0))
        ).log_pf

    with pytest.raises((NotImplementedError, TypeError), match=words):
        jax.eval_shape(jax.grad(log_pf), 0.0)


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="First derivatives"):
        jax.eval_shape(jax.hessian(lambda b: rel.monte_carlo(KEY, tail_problem(b)).log_pf), 2.0)


def test_a_run_without_a_gradient_makes_no_call_for_it():
    seen = []

    def run(beta):
        return rel.monte_carlo(
            KEY, rel.Problem(recording(lambda u: beta - u, seen), U), n_samples=100
        )

    assert jax.block_until_ready(jax.jit(run)(0.0)).n_calls == len(seen) == 100


@given(st.floats(-2, 2), st.floats(0, 3), st.integers(-10, 10))
def test_the_weights_give_an_exponential_density_at_zero(slope, ceiling, power):
    x = np.linspace(-12, 3, 20_000, dtype=np.float32)
    masses = np.where(x <= ceiling, np.exp(x) / np.exp(x[x <= 0]).sum(), 0)
    unit = np.float32(10.0**power)
    window = jax.jit(window_at_zero, static_argnums=3)(
        x * unit, masses, np.float32(ceiling) * unit, 1.0
    )
    assert not window.has_gap
    assert np.sum(np.asarray(window.weights) * unit * (1 + slope * x)) == pytest.approx(1, abs=0.02)


@given(st.lists(st.integers(-3, 20), min_size=60, max_size=60).filter(lambda x: max(x) > 0))
def test_thinning_picks_rows_that_have_weight_and_keeps_the_total(numbers):
    weights = np.maximum(np.array(numbers, np.float32), 0)
    rows, new = jax.jit(thinned, static_argnums=1)(weights, 16)
    assert np.all(weights[np.asarray(rows)] > 0)
    assert new.sum() == pytest.approx(weights.sum(), rel=1e-5)


@pytest.mark.thorough
def test_the_manuals_recipe_for_training_stays_finite_beyond_max_levels():
    page = (Path(__file__).parent.parent / "docs/how-to/train-on-log-pf.md").read_text("utf-8")
    recipe = re.search(r"```python\n(.*?)```", page, re.S)[1]
    with jax.numpy_dtype_promotion("standard"):  # Optax fails under strict promotion.
        exec(recipe, names := {})
    losses, statuses = np.array(names["history"]).T
    assert rel.Status.MAX_LEVELS in statuses
    assert np.isfinite(losses).all()
    # The loss is least at the floor, about which Adam swings while its rate falls.
    assert float(names["capacity"]) == pytest.approx(stats.norm.isf(1e-7), abs=0.5)
