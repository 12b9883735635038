"""`rel.fit`: distributions from test data."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrel as rel
from helpers import thorough
from jaxrel.inputs.fit import plotting_positions
from jaxrel.reports.inputs import input_rows, inputs_in

DATA = stats.weibull_min.rvs(6, scale=400, size=40, random_state=0)
SCIPYS = {
    "Normal": (stats.norm, {}),
    "LogNormal": (stats.lognorm, {"floc": 0}),
    "Gumbel": (stats.gumbel_r, {}),
    "GumbelMin": (stats.gumbel_l, {}),
    "Weibull": (stats.weibull_min, {"floc": 0}),
    "Frechet": (stats.invweibull, {"floc": 0}),
    "Gamma": (stats.gamma, {"floc": 0}),
}


@pytest.mark.parametrize("is_censored", [False, True])
def test_each_fit_is_scipys(is_censored):
    values = DATA.clip(300, 430) if is_censored else DATA
    high, low = (values == 430), (values == 300)
    found = rel.fit(pd.Series(values), right_censored=high, left_censored=low)
    data = stats.CensoredData(values[~(high | low)], left=values[low], right=values[high])
    table = pd.DataFrame(found.table()).set_index("family")
    for name, (family, fixed) in SCIPYS.items():
        start = family.fit(values, **fixed)
        law = family(
            *family.fit(data, *start[:-2], scale=start[-1], **({"loc": start[-2]} | fixed))
        )
        exact = law.logpdf(values[~(high | low)]).sum()
        exact += law.logsf(values[high]).sum() + law.logcdf(values[low]).sum()
        assert table.log_likelihood[name] == pytest.approx(exact, abs=1e-4)
        assert table["quantile_0.001"][name] == pytest.approx(law.ppf(0.001), rel=1e-3)
        assert found[name].mean == pytest.approx(law.mean(), rel=1e-3)
    assert list(table.log_likelihood) == sorted(table.log_likelihood, reverse=True)
    assert found.best is found[found.names[0]]


@pytest.mark.parametrize("unit", [1e-9, 1e11])
def test_units_do_not_matter(unit):
    plain, scaled = rel.fit(DATA), rel.fit(unit * DATA)
    assert scaled.names == plain.names
    np.testing.assert_allclose(scaled.weights, plain.weights, atol=1e-6)


def test_much_data_shows_its_family_and_negative_data_leaves_three():
    assert rel.fit(stats.gumbel_r.rvs(50, 5, 2000, random_state=1)).names[0] == "Gumbel"
    assert set(rel.fit(DATA - 400).names) == {"Normal", "Gumbel", "GumbelMin"}


@pytest.mark.parametrize("n", [4, 40])
def test_the_predictive_law_of_a_lognormal_is_students_in_the_logarithm(n, float64):
    logs = np.log(DATA[:n])
    exact = stats.t(n - 1, logs.mean(), logs.std(ddof=1) * np.sqrt(1 + 1 / n))
    scores = np.array([-8, -5, -2, 0, 1, 3, 6, 8]) if n > 4 else np.array([-4, -2, 0, 1, 4])
    x = np.log(rel.fit(DATA[:n]).predictive(rel.LogNormal).from_normal(scores))
    found = np.where(scores < 0, stats.norm.ppf(exact.cdf(x)), stats.norm.isf(exact.sf(x)))
    np.testing.assert_allclose(found, scores, atol=2e-3)
    given = rel.fit(logs).predictive("Normal").parameters
    assert list(given.values()) == pytest.approx(exact.args)


@pytest.mark.thorough
def test_a_predictive_quantile_is_undercut_as_often_as_it_says_and_a_fitted_one_more(float64):
    truth = stats.weibull_min(6, scale=400)
    fits = [rel.fit(x, families=["Weibull"]) for x in truth.rvs((100, 8), random_state=2)]
    predicted = truth.cdf([found.predictive().ppf(0.05) for found in fits])
    fitted = truth.cdf([found.best.ppf(0.05) for found in fits])
    error = predicted.std() / 10
    assert abs(predicted.mean() - 0.05) < 3 * error < fitted.mean() - 0.05


@pytest.mark.parametrize("family", [thorough(x) for x in ("Gamma", "Gumbel", "Frechet")])
@pytest.mark.parametrize("n", [5, 40])
def test_a_predictive_law_is_wider_and_finite(family, n):
    found = rel.fit(DATA[:n].clip(max=450), right_censored=DATA[:n] > 450)
    scores = np.linspace(-9, 9, 19)
    x = np.asarray(found.predictive(family).from_normal(scores))
    low, median, high = found[family].from_normal([-3.0, 0.0, 3.0])
    assert np.isfinite(x).all()
    assert (np.diff(x) > 0).all()
    assert x[6] < low < high < x[12]
    assert x[9] == pytest.approx(float(median), rel=0.02)


def test_a_predictive_law_names_itself_and_has_no_moments_from_its_far_tail(float64):
    law = rel.fit(stats.norm(31, 3.6).ppf((np.arange(12) + 0.5) / 12)).predictive("LogNormal")
    problem = rel.Problem(lambda fc, S: fc - S, {"fc": law, "S": rel.Normal(10.0, 2.0)})
    shown = input_rows(inputs_in(problem))[1]
    assert shown[:4] == ("fc", "Predictive(LogNormal, 12 values)", "inf", "inf")
    for wrapped in (rel.Maximum(law, 50), rel.Truncated(law, low=20.0)):
        assert wrapped.mean == wrapped.std == np.inf
    assert 3.6 < rel.Truncated(law, high=60.0).std < 4.5
    with pytest.raises(ValueError, match=r"'fc' has no finite.*Use copula="):
        rel.Problem(problem.g, problem.inputs, correlation={("fc", "S"): 0.5})
    three = rel.fit(DATA[:3]).predictive("Gumbel")
    assert three.mean < three.std == np.inf


def test_a_predictive_law_from_many_data_has_its_moments_and_correlation():
    inputs = [rel.fit(DATA).predictive("LogNormal"), rel.Normal(10.0, 2.0)]
    problem = rel.Problem(sum, inputs, correlation={(0, 1): 0.5})
    x = np.asarray(jax.vmap(problem.from_normal)(jax.random.normal(jax.random.key(0), (40_000, 2))))
    assert x[:, 0].std() == pytest.approx(float(inputs[0].std), rel=0.02)
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.5, abs=0.015)


def test_laws_print_their_family_and_round_only_what_was_computed():
    assert repr(rel.Gumbel(mean=100 / 7, std=1234567.8)) == "Gumbel(mean=14.2857, std=1234567.8)"
    student = rel.from_scipy(stats.t(5, scale=1 / 3), shape=2)
    assert repr(student) == "scipy.stats.t(df=5, loc=0.0, scale=0.333333, shape=(2,))"
    assert repr(jax.tree.map(lambda leaf: leaf, student)).startswith(
        "from_scipy(mean=0.0, std=0.43"
    )
    assert repr(rel.from_scipy(stats.gaussian_kde(DATA))).startswith("from_scipy[gaussian_kde](")


@pytest.mark.parametrize("kind", [rel.Fit, rel.Solution, rel.surrogates.GaussianProcess])
def test_what_only_a_function_makes_names_that_function(kind):
    with pytest.raises(
        TypeError, match=r"Call rel\.(fit|solve_for|surrogates.GaussianProcess.fit)"
    ):
        kind(DATA)


def test_plotting_positions_are_kaplan_and_meiers():
    is_beyond = np.arange(40) % 4 == 0
    x, positions = plotting_positions(rel.fit(DATA, right_censored=is_beyond, families="Normal"))
    steps = stats.ecdf(stats.CensoredData.right_censored(DATA, is_beyond)).cdf
    np.testing.assert_allclose(positions, (steps.evaluate(x) + steps.evaluate(x - 1e-9)) / 2, 1e-6)


def test_the_table_and_the_picture():
    found = rel.fit(DATA)
    assert "Fits to 40 values" in str(found)
    ax = rel.plot.probability_paper(found, ax=Figure().subplots())
    data, best, *_, predictive = ax.lines
    assert len(data.get_xdata()) == 40
    assert predictive.get_xdata()[0] < best.get_xdata()[0] < DATA.min()


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ([1.0, 2.0], {}, "at least 3"),
        ([2.0, 2.0, 2.0], {}, "not all alike"),
        ([1.0, np.nan, 2.0, 3.0], {}, r"data\[1\] is nan"),
        (np.ones((3, 2)), {}, "one list or column"),
        (["a", "b", "c"], {}, "must be numbers"),
        ([1, 2, 3], {"right_censored": [2, 3, 4]}, "True or False"),
        ([0, 2, 3], {"families": [rel.Weibull]}, "needs positive data"),
        ([1, 2, 3], {"families": ["Weibul"]}, "Did you mean 'Weibull'"),
    ],
)
def test_bad_data_is_explained(data, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.fit(data, **options)
