import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import U, quietly, tail

PAIR = rel.Normal(0.0, 1.0, shape=2)


def shaped(x):
    u, c = x["u"], x["c"]
    across, along = (u[0] - u[1]) / 2**0.5, (u[0] + u[1]) / 2**0.5
    shapes = {
        "parabola": x["beta"] + c / 2 * across**2 - along,
        "four branches": jnp.minimum(
            3 + 0.2 * across**2 - jnp.abs(along), 2**0.5 * (3 - jnp.abs(across))
        ),
        "never": 1 + u[0] ** 2,
        "constant": 1 + 0 * u[0],
        "steps": jnp.ceil(3 - u[0]),
        "corner": jnp.maximum(2 - u[0], 3 - u[1]),
        "circle": 16 - jnp.sum(u**2),
        "box": jnp.maximum(jnp.abs(u[0]) - 0.5, jnp.abs(u[1]) - 0.6),
        "hidden": jnp.minimum(u[0] + 6, 6 * (1 - (jnp.maximum(u[1], 0) / 4.5) ** 30)),
        "nan": jnp.where(u[1] > 2, jnp.nan, 3 - u[0]),
    }
    return x["unit"] * jax.lax.select_n(x["shape"][0], *(shapes[name] for name in SHAPES))


SHAPES = [
    "parabola",
    "four branches",
    "never",
    "constant",
    "steps",
    "corner",
    "circle",
    "box",
    "hidden",
    "nan",
]


def problem_of(shape, beta=4.0, c=0.0, unit=1.0):
    inputs = {
        "u": PAIR,
        "beta": beta,
        "c": c,
        "unit": unit,
        "shape": np.array([SHAPES.index(shape)]),
    }
    return rel.Problem(shaped, inputs)


@pytest.mark.parametrize(
    ("beta", "c", "unit"),
    [
        (4, 0, 1),
        (4, 5, 1),
        (4, -0.2, 1),
        (4, 1, 1e-12),
        (4, 1, 1e12),
        (10, 0, 1),
        (-1, 0, 1),
        (0, 0, 1),
        (-2, -1, 1),
    ],
)
def test_a_parabola(beta, c, unit):
    first, second = (
        method(problem_of("parabola", beta, c, unit)) for method in (rel.form, rel.sorm)
    )
    assert (first.n_design_points, first.ok, second.ok) == (1, True, True)
    assert first.beta == pytest.approx(beta, abs=1e-3)
    np.testing.assert_allclose(first.design_points["u"][0], beta / 2**0.5, atol=0.01)
    assert second.curvatures[0, 0] == pytest.approx(c, abs=0.02)
    beyond = tail(abs(beta)) / (1 + beta * c) ** 0.5
    assert second.pf == pytest.approx(beyond if beta >= 0 else 1 - beyond, rel=5e-3)
    assert (first.cov, *first.interval()) == (np.inf, 0, 1)


def test_all_design_points_count():
    first, second = (method(problem_of("four branches")) for method in (rel.form, rel.sorm))
    np.testing.assert_allclose(first.betas[:5], [3, 3, 3, 3, np.nan], atol=1e-3)
    np.testing.assert_allclose(first.shares[:4], 0.25, atol=2e-3)
    assert first.pf == pytest.approx(4 * tail(3), rel=5e-3)
    assert second.pf == pytest.approx(4.457e-3, rel=0.03)
    assert "4, at beta 3.000" in str(first)
    np.testing.assert_allclose(rel.form(problem_of("hidden")).betas[:2], [4.5, 6], atol=1e-3)
    assert rel.form(problem_of("box")).pf == pytest.approx(
        (1 - 2 * tail(0.5)) * (1 - 2 * tail(0.6)), rel=1e-2
    )


def test_a_saddle_is_no_design_point_for_sorm():
    result = rel.sorm(problem_of("parabola", 4.0, -1.0))
    np.testing.assert_allclose(result.betas[:3], [7**0.5, 7**0.5, np.nan], atol=1e-3)


@pytest.mark.parametrize("shape", ["never", "constant", "steps", "corner"])
def test_without_a_design_point_there_is_no_beta(shape):
    with pytest.warns(rel.ReliabilityWarning, match="NO_DESIGN_POINT"):
        assert np.isnan(rel.form(problem_of(shape)).beta)


def test_other_statuses():
    with quietly():
        assert rel.sorm(problem_of("circle")).status == rel.Status.SHARP_CURVATURE
        result = rel.form(problem_of("nan"))
    assert not result.ok
    assert result.n_nan > 0


def margin(x):
    return x["R"] - x["S"] * x["k"]


def lognormals(g=margin, mean=1.6, correlation=0.3):
    inputs = {
        "S": rel.LogNormal(log_mean=0.0, log_std=0.4),
        "k": 1.0,
        "R": rel.LogNormal(log_mean=mean, log_std=0.3),
        "unused": rel.Uniform(2.0, 3.0, shape=2),
    }
    return rel.Problem(g, inputs, copula=rel.GaussianCopula({("R", "S"): correlation}))


@pytest.mark.parametrize("g", [margin, rel.BlackBox(margin)], ids=["automatic", "differences"])
def test_dependent_lognormals(g):
    result, spread = rel.sorm(lognormals(g)), (0.25 - 0.6 * 0.12) ** 0.5
    assert result.beta == pytest.approx(1.6 / spread, abs=2e-3)
    assert result.design_points["R"][0] == pytest.approx(
        float(result.design_points["S"][0]), rel=1e-3
    )
    assert list(result.importance) == ["S", "R", "unused"]
    np.testing.assert_allclose(
        np.hstack(list(result.importance.values())), [0.64, 0.36, 0, 0], atol=2e-3
    )


def test_a_black_box_counts_its_calls_and_keeps_its_budget():
    seen = []

    def g(u):
        seen.append(tuple(u))
        return 3 + 0.2 * u[1] ** 2 + 0.1 * u[1] * u[2] + 0.3 * u[2] ** 2 - u[0]

    problem = rel.Problem(rel.BlackBox(g), [U, U, U])
    result = rel.sorm(problem, formula="hohenbichler", n_starts=1, starts=np.array([[1.0, 2, 3]]))
    assert result.n_calls == len(seen) == len(set(seen)) < 100
    curvatures = np.linalg.eigvalsh([[0.4, 0.1], [0.1, 0.6]])
    np.testing.assert_allclose(result.curvatures[0], curvatures, atol=2e-3)
    factors = 1 + stats.norm.pdf(3) / tail(3) * curvatures
    assert result.pf == pytest.approx(tail(3) / factors.prod() ** 0.5, rel=5e-3)
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        assert rel.form(problem, n_starts=2, max_calls=20).n_calls <= 20


def test_form_under_jit_vmap_and_grad():
    slopes = jax.jit(jax.vmap(jax.grad(lambda mean: rel.form(lognormals(mean=mean)).beta)))
    np.testing.assert_allclose(slopes(jnp.array([1.6, -0.5])), (0.25 - 0.072) ** -0.5, rtol=2e-3)


def test_a_while_loop_in_g_and_a_thousand_inputs():
    def g(u):
        return jax.lax.while_loop(
            lambda x: x[0] < 2, lambda x: (x[0] + 1, x[1] / 2), (0, 12 - 4 * u.sum() / 1000**0.5)
        )[1]

    assert rel.form(
        rel.Problem(g, rel.Normal(0.0, 1.0, shape=1000)), n_starts=3
    ).beta == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_starts": 0}, "n_starts"),
        ({"tolerance": -1}, "tolerance"),
        ({"max_calls": 3}, "first iteration"),
        ({"formula": "tvedt"}, "formula"),
        ({"starts": {"R": 1.0}}, "starts"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        rel.sorm(lognormals(), **options)


def test_the_summary_names_the_method_and_what_it_leaves_out():
    first, second = (method(problem_of("parabola")) for method in (rel.form, rel.sorm))
    assert "SORM" not in str(first)
    assert "SORM" in str(second).splitlines()[0]
    assert "SORM" in second._repr_html_()
    shares = {f"<{index}>": np.array(0.1) for index in range(10)}
    many = dataclasses.replace(first, importance=shares)
    assert "<5> 10.0%, and 4 more with 40.0%" in str(many)
    assert "<5>" not in many._repr_html_()
