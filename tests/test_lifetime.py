"""The parameter state model, and the pictures."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, assert_covers, assert_mean_is, many_runs, tail

QUANTITY = rel.Problem(lambda x: x, rel.LogNormal(log_mean=0, log_std=0.2))
LAW = stats.lognorm(0.2)
GROWTH = 1.02 ** np.arange(1, 21)


@pytest.fixture(scope="module")
def capacity():
    return rel.replicate(KEY, rel.parameter_state, QUANTITY, n_runs=300, n_samples=2000, demand=0.4)


@pytest.fixture(scope="module")
def demand():
    options = {"n_samples": 2000, "capacity": rel.LogNormal(log_mean=1, log_std=0.1)}
    return rel.replicate(KEY, rel.parameter_state, QUANTITY, n_runs=100, **options)


def first_run(study):
    return jax.tree.map(lambda x: x[0], study.runs)


def test_the_capacitys_distribution_from_each_run(capacity):
    assert_covers(capacity.runs, LAW.cdf(0.4))
    loads = np.array([0.27, 0.4, 0.6, 0.9, 1.2])
    for column, load in zip(capacity.runs.conditional(loads).T, loads, strict=True):
        assert_mean_is(column, LAW.cdf(load), bias=0.01, resolution=0.03)


def test_the_roles_can_be_switched(demand):
    assert_mean_is(demand.runs.pf, tail(1 / np.hypot(0.2, 0.1)), bias=0.01, resolution=0.03)


def exact_lifetime(capacities, demand_tail):
    scores = np.linspace(-9, 9, 4001)
    weights, hazards = (
        stats.norm.pdf(scores) * 18 / 4000,
        demand_tail(capacities(scores) / GROWTH[:, None]),
    )
    alive = np.cumprod(1 - hazards, axis=0) @ weights
    return {
        "pf": hazards @ weights,
        "pf_given_survival": 1 - alive / np.append(1, alive[:-1]),
        "cumulative_pf": 1 - alive,
        "cumulative_pf_ignoring_survival": 1 - np.cumprod(1 - hazards @ weights),
    }


@pytest.mark.parametrize("role", ["capacity", "demand"])
def test_failure_over_time_matches_quadrature(role, request):
    effects = {
        "load_growth": lambda j: 1.01**j,
        "deterioration": (1.01 / 1.02) ** np.arange(1, 21) / 1.1,
        "curing": 1.1,
    }
    if role == "capacity":
        counterpart = {"demand": rel.Gumbel(loc=0.4, scale=0.03)}
        exact = exact_lifetime(lambda u: np.exp(0.2 * u), stats.gumbel_r(0.4, 0.03).sf)
    else:
        counterpart = {"capacity": rel.LogNormal(log_mean=0.8, log_std=0.1)}
        exact = exact_lifetime(lambda u: np.exp(0.8 + 0.1 * u), LAW.sf)
    life = rel.lifetime(request.getfixturevalue(role), n_periods=20, **counterpart, **effects)
    for name, expected in exact.items():
        np.testing.assert_allclose(getattr(life, name), expected, rtol=0.04)
    low, high = life.interval("pf_given_survival", 0.9999)
    assert np.all(
        (low < 1.005 * exact["pf_given_survival"]) & (0.995 * exact["pf_given_survival"] < high)
    )
    assert (life.state_mean[-1] > life.state_mean[0]) == (role == "capacity")


def test_a_fixed_demand_that_was_survived_once_is_survived_again(capacity):
    life = rel.lifetime(first_run(capacity), n_periods=3, demand=0.6)
    assert life.pf[0] == pytest.approx(float(first_run(capacity).conditional(0.6)), rel=0.01)
    assert life.pf_given_survival[1:].max() < 1e-20


@pytest.mark.parametrize("family", [rel.Gumbel, rel.Frechet, rel.GumbelMin, rel.Weibull])
def test_changing_the_reference_period(family, float64):
    yearly, x = family(mean=1, cov=0.2), np.array([0.7, 1.5])
    side = 1 if family in (rel.Gumbel, rel.Frechet) else -1
    longer = rel.change_period(yearly, old=1, new=50)
    logs = [stats.norm.logcdf(side * np.asarray(each.to_normal(x))) for each in (yearly, longer)]
    np.testing.assert_allclose(logs[1], 50 * logs[0], rtol=1e-9)


def test_misuse_is_explained(capacity):
    for call, words in [
        (lambda: rel.parameter_state(KEY, QUANTITY), "demand="),
        (lambda: rel.parameter_state(KEY, QUANTITY, demand="big"), "demand"),
        (lambda: rel.lifetime(capacity, n_periods=3, capacity=1.0), "itself of a capacity"),
        (lambda: rel.lifetime(capacity, n_periods=3, demand=1.0, curing=[1, 1]), "curing"),
        (
            lambda: rel.lifetime(capacity, n_periods=3, demand=1.0, deterioration=-1),
            "deterioration",
        ),
        (lambda: rel.change_period(U, old=1, new=2), "Gumbel"),
        (lambda: rel.plot.conditional(capacity.runs), "one result"),
        (lambda: rel.plot.levels(KEY, QUANTITY), "2 dimensions"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_the_sample_of_format_1_opens_whole():
    study = rel.load(Path(__file__).parent / "samples" / "curves-v1.jaxrel")
    assert study.pf_for(0.4) == pytest.approx(float(study.pf), rel=1e-4)
    assert study.conditional_interval(0.7, 0.999) == pytest.approx(
        (0.01311109, 0.14271127), rel=1e-3
    )


def drawn(picture, *arguments, **options):
    ax = Figure().subplots()
    assert picture(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.thorough
def test_pictures_of_states(capacity):
    result = first_run(capacity)
    life = rel.lifetime(
        result, n_periods=20, demand=rel.Gumbel(mean=0.35, cov=0.1), load_growth=GROWTH
    )
    ax = drawn(
        rel.plot.heat_map,
        result,
        rel.Gumbel,
        mean=(0.1, 0.6),
        cov=(0.01, 0.3),
        path=life,
        label="$ a $ ^",
    )
    corner = 10 ** ax.collections[0].get_array()[-1, -1]
    assert corner == pytest.approx(float(result.pf_for(rel.Gumbel(mean=0.6, cov=0.3))), rel=1e-3)
    assert {"β = 3.8", "β = 4.7", "20"} <= {text.get_text() for text in ax.texts}
    ax = drawn(rel.plot.time_effects, life, periods=[1, 20])
    assert [bar.get_height() for bar in ax.containers[0]] == pytest.approx(
        100 * (GROWTH[[0, -1]] - 1), rel=1e-4
    )
    y, q = drawn(rel.plot.conditional, result).lines[0].get_data()
    np.testing.assert_allclose(q, result.conditional(y))


@pytest.mark.thorough
def test_pictures_of_subset_simulation():
    problem = rel.problems.get("linear", d=2).problem
    study = many_runs(problem)
    low, high = study.runs.cdf_interval(np.array([-0.1, 0.0, 1.0, 3.0]))
    truth = tail(4 - np.array([-0.1, 0.0, 1.0, 3.0]))
    assert np.all(
        np.abs(np.mean((low <= truth[None]) & (truth[None] <= high), axis=0) - 0.955) < 0.04
    )
    b, p = drawn(rel.plot.exceedance, first_run(study)).lines[0].get_data()
    np.testing.assert_allclose(p, first_run(study).cdf(b))
    means = drawn(rel.plot.convergence, study, reference=tail(4)).lines[1].get_ydata()
    assert means[-1] == pytest.approx(float(study.pf), rel=1e-4)
    clouds = drawn(rel.plot.levels, KEY, problem).collections
    assert np.mean(clouds[4].get_offsets()) > 2.5 > abs(np.mean(clouds[0].get_offsets()))


def test_another_reference_period_keeps_the_digits_of_float64():
    for loc, scale in [(1e9, 1.0), (1e46, 1e45)]:
        longer = rel.change_period(rel.Gumbel(loc=loc, scale=scale), old=1, new=50)
        assert (longer.parameters["loc"] - loc) / scale == pytest.approx(np.log(50))


def test_a_lifetime_prints_as_a_table(capacity):
    life = rel.lifetime(first_run(capacity), n_periods=20, demand=0.4, load_growth=GROWTH)
    title, head, *rows = (line.split() for line in str(life).splitlines())
    assert " ".join(title) == "Lifetime of 20 periods, of which 11 are shown"
    assert head == ["period", "pf", "pf_given_survival", "cumulative_pf"]
    assert (rows[0][0], rows[-1][0]) == ("1", "20")
    assert float(rows[-1][3]) == pytest.approx(float(life.cumulative_pf[-1]), rel=1e-3)
    assert life._repr_html_().count("<tr>") == 12

    backward = pd.Series(GROWTH, np.arange(1, 21))[::-1]
    again = rel.lifetime(first_run(capacity), n_periods=20, demand=0.4, load_growth=backward)
    np.testing.assert_array_equal(again.pf, life.pf)
