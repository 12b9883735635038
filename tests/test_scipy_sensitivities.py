"""`sensitivities` has rows for every input, SciPy's too."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, tail, thorough
from jaxrel.inputs.naming import parameters_of
from jaxrel.inputs.varied import with_laws_varied
from jaxrel.model.problem import inputs_of

pytestmark = pytest.mark.thorough
COUNTS = np.arange(40)
SCORES = np.linspace(-9, 9, 2001)
GIVEN = {"R.s": 0.1, "R.loc": 1.0, "R.scale": 12.0, "S.loc": 3.0, "S.scale": 0.5}
GIVEN |= {"n.mu": 1.5, "n.loc": 0.0}


def margin(x):
    return x["R"] - x["S"] - x["n"]


def exact_pf(given):
    capacities = given["R.loc"] + given["R.scale"] * np.exp(given["R.s"] * SCORES)
    room = capacities[:, None] - COUNTS[None] - given["n.loc"]
    chances = stats.gumbel_r.sf(room, given["S.loc"], given["S.scale"])
    weights = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])
    return weights @ chances @ stats.poisson.pmf(COUNTS, given["n.mu"])


@pytest.mark.parametrize("estimator", ["pathwise", "score"])
def test_shapes_loc_and_scale_against_exact_values(estimator):
    inputs = {
        "R": stats.lognorm(0.1, 1.0, scale=12.0),
        "S": stats.gumbel_r(3.0, 0.5),
        "n": stats.poisson(1.5),
    }
    found = rel.sensitivities(KEY, rel.Problem(margin, inputs), estimator=estimator, n_runs=40)
    assert (found.ok, found.estimator) == (True, estimator)
    assert dict(zip(found.names, found.values, strict=True)) == GIVEN
    for name, value in GIVEN.items():
        row = found[name]
        if (name, estimator) == ("n.loc", "score"):  # It moves the support.
            assert np.isnan(row["derivative"])
            continue
        lower, upper = (exact_pf(GIVEN | {name: value + step}) for step in (-1e-5, 1e-5))
        exact = (upper - lower) / 2e-5
        assert row["derivative_error"] < 0.1 * abs(exact)
        assert abs(row["derivative"] - exact) <= 4 * row["derivative_error"] + 0.01 * abs(exact)


def varied(entry):
    inputs = with_laws_varied(inputs_of(rel.Problem(margin, {"X": entry})))
    return inputs, {each.names[0]: each for each in parameters_of(inputs)}


@pytest.mark.parametrize(
    ("law_for", "value", "name"),
    [
        (lambda c: stats.genextreme(c), 0.0, "X.c"),
        (lambda c: stats.weibull_min(c, 2, 3), 1.5, "X.c"),
        (lambda b: stats.beta(2, b), 0.7, "X.b"),
        (lambda scale: stats.uniform(1, scale), 2.0, "X.scale"),
        (lambda df: rel.Truncated(stats.t(df), low=1.0), 4.0, "X.df"),
        thorough(lambda skew: stats.pearson3(skew), 1.0, "X.skew"),
    ],
)
def test_the_map_has_the_derivative_of_its_family(law_for, value, name, float64):
    scores = np.array([-5.0, -2.0, 0.3, 3.0, 5.0]) + 1e-3
    inputs, parameters = varied(law_for(value))
    leaves, structure = jax.tree.flatten(inputs)

    def values_at(changed):
        own = [*leaves]
        own[parameters[name].position] = changed
        return structure.unflatten(own).entries[0].from_normal(scores)

    x, slopes = jax.jvp(values_at, (value,), (1.0,))
    lower, same, upper = (
        rel.Problem(margin, law_for(value + step)).inputs.from_normal(scores)
        for step in (-0.01, 0, 0.01)
    )
    np.testing.assert_array_equal(x, same)
    np.testing.assert_allclose(slopes, (upper - lower) / 0.02, rtol=0.01, atol=1e-9)


@pytest.mark.parametrize(
    ("frozen", "with_score", "without"),
    [
        (stats.uniform(0, 2), [], ["loc", "scale"]),
        (stats.expon(0, 2), ["scale"], ["loc"]),
        (stats.beta(0.5, 0.5), ["a", "b"], ["loc", "scale"]),
        (stats.truncnorm(-1, np.inf), [], ["a", "loc", "scale"]),
        (stats.binom(4, 0.5), ["p"], ["n", "loc"]),
    ],
)
def test_there_is_no_score_where_probability_crosses_a_bound(frozen, with_score, without):
    flags = {name[2:]: each.has_score for name, each in varied(frozen)[1].items()}
    assert flags == dict.fromkeys(with_score, True) | dict.fromkeys(without, False)


def test_an_input_with_nothing_to_vary_has_a_row_that_says_so():
    inputs = {"own": rel.Rosenblatt(lambda u: u[0], 1), "k": 3.0, "u": U}
    problem = rel.Problem(lambda x: x["k"] - x["u"] + 0 * x["own"], inputs)
    found = rel.sensitivities(KEY, problem, method=rel.monte_carlo, n_samples=200_000)
    assert found.names == ("own", "k", "u.mean", "u.std")
    assert np.isnan(found["own"]["derivative"])
    assert "not available" in str(found)
    assert found["k"]["derivative"] == pytest.approx(
        -stats.norm.pdf(3), abs=4 * found["k"]["derivative_error"] + 0.01 * stats.norm.pdf(3)
    )
    assert found.result.pf == pytest.approx(tail(3), rel=4 * float(found.result.cov))
