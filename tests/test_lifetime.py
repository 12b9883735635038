"""The parameter state model, and the pictures."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, assert_covers, assert_mean_is, many_runs, tail
from jaxrel.results.conditional import Curve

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


def changing_demand(period):
    """As in the thesis's Figure 8.3: growth and a jump, another family, and another CoV."""
    mean = 0.35 + 0.05 * (period > 5)
    if period == 14:
        return 0.5
    if period == 18:
        return stats.gamma(100, scale=mean / 100)
    return rel.Gumbel(loc=mean, scale=0.03) if period <= 8 else normal_demand(period)


def normal_demand(period):
    return rel.Normal(0.4, cov=0.1 + 0.1 * ((period >= 12) & (period < 16)))


def tail_of(demand):
    if isinstance(demand, float):
        return lambda x: x <= demand
    if isinstance(demand, rel.Gumbel):
        return stats.gumbel_r(**demand.parameters).sf
    if isinstance(demand, rel.Normal):
        return stats.norm(0.4, 0.4 * demand.parameters["cov"]).sf
    return demand.sf


@pytest.fixture(scope="module")
def exact_capacity(capacity):
    """With knots on the true distribution function, so that only integrating can err."""
    values = np.exp(0.2 * np.linspace(6, -7, 96)).reshape(8, 12)
    tables = (-values, LAW.logcdf(values), np.zeros_like(values), -1)
    curve = Curve(*(np.asarray(table, np.float32) for table in tables))
    return dataclasses.replace(first_run(capacity), _curve=curve)


def test_a_demand_whose_family_and_cov_change_matches_quadrature(exact_capacity):
    tails = [tail_of(changing_demand(period)) for period in range(1, 21)]
    exact = exact_lifetime(
        lambda u: np.exp(0.2 * u),
        lambda bearable: np.array([own(row) for own, row in zip(tails, bearable, strict=True)]),
    )
    life = rel.lifetime(exact_capacity, n_periods=20, demand=changing_demand, load_growth=GROWTH)
    # The fixed demand is a step, which the exact values' own nodes resolve to 1% of its pf.
    for name, expected in exact.items():
        np.testing.assert_allclose(getattr(life, name), expected, rtol=0.01)
        np.testing.assert_allclose(getattr(life, name)[:13], expected[:13], rtol=0.002)
    periods = np.array([9, 12, 14, 18])
    np.testing.assert_allclose(life.state_cov[periods - 1], [0.1, 0.2, 0, 0.1], rtol=1e-5)
    np.testing.assert_allclose(
        life.state_mean[periods - 1], [0.4, 0.4, 0.5, 0.4] * GROWTH[periods - 1], rtol=1e-5
    )


@pytest.mark.thorough
def test_the_derivative_by_a_demands_parameter_matches_quadrature(exact_capacity):
    def exact(loc):
        lives = exact_lifetime(lambda u: np.exp(0.2 * u), stats.gumbel_r(loc, 0.03).sf)
        return lives["cumulative_pf"]

    def cumulative_pf(loc):
        demand = rel.Gumbel(loc=loc, scale=0.03)
        life = rel.lifetime(exact_capacity, n_periods=20, demand=demand, load_growth=GROWTH)
        return life.cumulative_pf[-1]

    expected = (exact(0.40001) - exact(0.39999))[-1] / 2e-5
    np.testing.assert_allclose(jax.grad(cumulative_pf)(0.4), expected, rtol=0.002)


def test_the_ways_to_give_a_changing_demand_agree(exact_capacity):
    result, periods = exact_capacity, np.arange(1, 21)

    def pf(demand):
        return rel.lifetime(result, n_periods=20, demand=demand).pf

    expected = pf(normal_demand)
    backward = pd.Series(periods, periods)[::-1]
    for demand in [
        [normal_demand(period) for period in periods],
        normal_demand(periods),
        normal_demand(backward),
        backward.map(normal_demand),
    ]:
        np.testing.assert_allclose(pf(demand), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("demand", "words"),
    [
        ([0.4, 0.5], "each of 3 periods"),
        (rel.Normal(np.ones(4), 0.1), "each of 3 periods"),
        (np.ones((3, 3)), "each of 3 periods"),
        ({1: 0.4, 2: 0.4, 3: 0.4}, "got a dict"),
        (lambda period: 0.4 if period < 3 else None, "period 3"),
        ([0.4, np.nan, 0.4], "period 2"),
        ([0.4, stats.poisson(1), 0.4], "period 2 must be one continuous"),
    ],
)
def test_a_bad_demand_is_explained(capacity, demand, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.lifetime(capacity, n_periods=3, demand=demand)


def test_a_capacity_is_drawn_once_and_so_cannot_change(demand):
    with pytest.raises(ValueError, match="drawn once"):
        rel.lifetime(demand, n_periods=2, capacity=[2.0, 3.0])


@pytest.mark.thorough
def test_a_kernel_and_kept_samples_where_the_function_is_a_demand():
    def within_level(key, point, spread, g, threshold):
        # It would never move if its g had the wrong sign.
        candidate = (1 - spread**2) ** 0.5 * point + spread * jax.random.normal(key, point.shape)
        return jax.numpy.where(g(candidate) <= threshold, candidate, point)

    options = {"n_samples": 1000, "kernel": within_level, "keep_samples": True, "capacity": 2.0}
    runs = rel.replicate(KEY, rel.parameter_state, QUANTITY, n_runs=200, **options).runs
    assert_mean_is(runs.pf, LAW.sf(2.0), bias=0.01, resolution=0.03)
    assert np.all(runs.n_calls == 1000 + 2 * 900 * (runs.n_levels - 1))
    samples, grid = np.asarray(runs.conditional_samples), np.asarray(runs.grid)[..., None]
    assert np.all(samples >= grid * (1 - 1e-5))
    for row in (0, 1, 5):  # Given that they exceed the grid's value, these shares are uniform.
        shares = LAW.sf(samples[:, row]) / LAW.sf(grid[:, row])
        assert_mean_is(shares.mean(axis=1), 0.5, resolution=0.02)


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
    assert study.runs.conditional_samples is None
    assert np.isnan(study.runs.acceptance_rates).all()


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
    ranges = {"mean": (0.1, 0.6), "cov": (0.01, 0.3), "target_betas": [3.8]}
    ax = drawn(rel.plot.heat_map, result, rel.Gumbel, other_family=rel.Normal, **ranges)
    mean, cov = ax.collections[-1].get_paths()[0].vertices[0]
    assert result.pf_for(rel.Normal(mean, cov=cov)) == pytest.approx(tail(3.8), rel=0.02)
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
