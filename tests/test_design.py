import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxrel as rel
from helpers import KEY, U, tail

matplotlib.use("Agg")


def margin(x):
    return x["k"] * x["R"] - x["<S>"].sum()


def normals(g=margin):
    inputs = {
        "R": rel.Normal(8.0, 0.8),
        "k": 1.0,
        "<S>": rel.Normal([2.0, 2.5], 0.5),
        "unused": rel.Uniform(2, 3),
    }
    return rel.Problem(g, inputs, correlation={("R", ("<S>", 0)): -0.4})


def exact_beta(values):
    mean, std, k, first, second, spread, _, _, correlation = values
    variance = (k * std) ** 2 + 2 * spread**2 - 2 * correlation * k * std * spread
    return (k * mean - first - second) / variance**0.5


def assert_within_errors(found, errors, expected, resolution):
    assert np.all(
        np.abs(found - expected)
        <= 4 * errors + 0.01 * np.abs(expected) + 1e-7 * np.abs(expected).max()
    )
    assert np.all(errors <= resolution * np.abs(expected).max())


@pytest.mark.thorough
@pytest.mark.parametrize("g", [margin, rel.BlackBox(margin)], ids=["pathwise", "score"])
def test_sensitivities_against_exact_values(g):
    found = rel.sensitivities(KEY, normals(g))
    assert found.names == (
        *(
            "R.mean",
            "R.std",
            "k",
            "<S>.mean[0]",
            "<S>.mean[1]",
            "<S>.std",
            "unused.low",
            "unused.high",
        ),
        "correlation(R, ('<S>', 0))",
    )
    assert found.ok
    known = ~np.isnan(found.derivatives)
    missing = [name for name, is_known in zip(found.names, known, strict=True) if not is_known]
    assert missing == ([] if g is margin else ["k", "unused.low", "unused.high"])
    assert ("not available" in str(found)) == bool(missing)
    beta, slopes = exact_beta(found.values), optimize.approx_fprime(found.values, exact_beta)
    rates = -stats.norm.pdf(beta) * slopes
    for values, errors, exact in [
        (found.beta_derivatives, found.beta_derivative_errors, slopes),
        (found.derivatives, found.derivative_errors, rates),
        (found.elasticities, found.elasticity_errors, found.values * rates / tail(beta)),
    ]:
        assert_within_errors(values[known], errors[known], exact[known], 0.1)
    assert found["R.std"]["elasticity"] == found.table()["elasticity"][1]
    assert "&lt;S&gt;" in found._repr_html_()
    assert rel.plot.sensitivities(found, n_largest=4).get_yticklabels()[0].get_text() == "R.mean"


@pytest.mark.thorough
def test_a_jump_falls_back_on_the_score():
    inputs = {"c": 3.0, "x": rel.Gumbel(loc=0.0, scale=0.5)}
    with pytest.warns(rel.ReliabilityWarning, match="NO_DERIVATIVE"):
        found = rel.sensitivities(KEY, rel.Problem(lambda x: jnp.ceil(x["c"] - x["x"]), inputs))
    assert (found.names, found.estimator) == (("c", "x.loc", "x.scale"), "score")

    def log_pf(values):
        return stats.gumbel_r(*values).logsf(3)

    exact = optimize.approx_fprime([0, 0.5], log_pf)
    np.testing.assert_allclose(found.derivatives / found.result.pf, [np.nan, *exact], rtol=0.03)


@pytest.mark.thorough
def test_the_two_estimators_agree_on_a_student_copula():
    inputs = [rel.Gamma(mean=2.0, cov=0.3), rel.Weibull(mean=3.0, std=1.0)]
    problem = rel.Problem(
        lambda x: 9 - x.sum(), inputs, copula=rel.StudentTCopula({(0, 1): 0.3}, 5)
    )
    first, second = (
        rel.sensitivities(KEY, problem, estimator=name, n_samples=2000)
        for name in ("pathwise", "score")
    )
    errors = np.hypot(first.elasticity_errors, second.elasticity_errors)
    assert_within_errors(first.elasticities, errors, second.elasticities, 0.03)


@pytest.mark.parametrize(
    ("g", "options", "words"),
    [
        (margin, {"estimator": "finite"}, "estimator"),
        (margin, {"n_runs": 1}, "n_runs"),
        (rel.BlackBox(margin), {"estimator": "pathwise"}, 'must be "score"'),
        (rel.BlackBox(margin), {"method": rel.sorm}, "failure_samples"),
    ],
)
def test_bad_arguments_of_sensitivities_are_named(g, options, words):
    with pytest.raises(ValueError, match=words):
        rel.sensitivities(KEY, normals(g), **options)


def bending(x):
    return 2 * jnp.log(x["depth"]) + jnp.log(x["width"]) - 0.5 * x["u"]


def shear(x):
    return jnp.log(x["depth"] * x["width"]) - 0.2 * x["u"]


def beam(size):
    return {g.__name__: rel.Problem(g, {**size, "u": U}) for g in (bending, shear)}


def check(key, problem):
    return rel.monte_carlo(key, problem, n_samples=10**7)


@pytest.mark.thorough
def test_a_design_with_two_limit_states_from_a_start_that_always_fails():
    design = rel.optimise_design(
        KEY,
        beam,
        lambda size: size["depth"] + 4 * size["width"],
        {"depth": 0.2, "width": 0.2},
        target_beta={"bending": 3.0, "shear": 2.0},
        bounds={"depth": (0.1, 6.0), "width": (0.1, 2.0)},
        check=check,
        n_samples=4000,
    )
    depth, width = np.exp(1.1), np.exp(-0.7)  # where both targets are just met
    assert design.ok
    assert design.parameters["depth"] == pytest.approx(depth, rel=0.01)
    assert design.cost == pytest.approx(depth + 4 * width, rel=0.003)
    assert design.check["bending"].beta == pytest.approx(3, abs=0.02)
    assert design.history["beta"]["shear"].shape == (200,)
    assert "beta['shear']" in str(design)


def strength(capacity):
    return rel.Problem(lambda u: capacity - u, U)


@pytest.mark.thorough
def test_a_target_that_the_bounds_forbid_is_missed():
    options = {"method": rel.monte_carlo, "n_samples": 10_000, "check": check, "n_steps": 20}
    with pytest.warns(rel.ReliabilityWarning, match="TARGET_MISSED"):
        design = rel.optimise_design(
            KEY,
            strength,
            lambda c: c,
            1.0,
            target_beta=3,
            bounds=(0, 2),
            optimizer=optax.sgd(0.05),
            **options,
        )
    assert design.parameters == pytest.approx(2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": (2, 3)}, "start must lie"),
        ({"bounds": (0, np.inf)}, "bounds must be finite"),
        ({"bounds": 3}, "bounds must be"),
        ({"target_beta": [3, 4]}, "target_beta"),
        ({"cost": lambda c: jnp.ones(2)}, "cost must return one"),
        ({"optimizer": optax.lbfgs()}, "gradients alone"),
        ({"optimizer": optax.polyak_sgd()}, "gradients alone"),
        ({"optimizer": optax.adam}, "must be an optax optimiser"),
        ({"problem_for": lambda c: c}, "must return a rel.Problem"),
        ({"problem_for": lambda c: rel.Problem(rel.BlackBox(abs), U)}, "BlackBox"),
    ],
)
def test_bad_arguments_of_a_design_are_named(changes, words):
    arguments = {
        "problem_for": strength,
        "cost": abs,
        "start": 1.0,
        "target_beta": 3,
        "bounds": (0, 5),
    }
    with pytest.raises((TypeError, ValueError), match=words):
        rel.optimise_design(KEY, **arguments | changes)
