"""Inputs that break reliability software, on every method that they can reach.

A compiled method gets one program that holds all of `CASES`. A surrogate method gets each as a
black box. Combinations that need a compilation or a fit of their own are mostly `thorough`.
"""

import functools
import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, U, assert_mean_is, quietly, tail, thorough
from jaxrel.runtime.registry import METHODS

QUICK = {"n_samples": 1000, "target_cov": 0.25}
COMPILED = {
    "monte_carlo": {"n_samples": 2_000_000},
    "subset_simulation": {},
    "sis": {},
    "susi": {"variable": "v", "failure_grows": True},
    "robust_susi": {},
    "importance_sampling": {},
    "estimate": {},
    "line_sampling": {},
    "directional_sampling": {},
    "form": {},
    "sorm": {},
}
SURROGATES = {
    "local_subset_simulation": {},
    "gpss": QUICK,
    "active_kriging": QUICK,
    "active_learning": QUICK,
    "ssis": {"n_samples": 1000, "burn_in": 2},
    "assis": QUICK | {"burn_in": 2},
    "sser": {"n_samples": 1000, "tolerance": 0.06},
}
OPTIONS = COMPILED | SURROGATES
APPROXIMATE = ("form", "sorm")

BOUNDED = rel.Uniform(2.0, 3.0)
LOGNORMAL, GUMBEL = rel.LogNormal(mean=100.0, std=20.0), rel.Gumbel(loc=10.0, scale=2.0)
# g of an input x and a standard normal v; the distribution of x; pf
CASES = {
    "certain": (lambda x, v: x - 100, U, 1.0),
    "common": (lambda x, v: 1 - x, U, tail(1)),
    "origin fails": (lambda x, v: -1 - x, U, tail(-1)),
    "plateaus": (lambda x, v: jnp.ceil(3 - x), U, tail(3)),
    "none in a pool": (lambda x, v: 5 - x, U, tail(5)),
    "very rare": (lambda x, v: 10 - x, U, tail(10)),
    "small units": (lambda x, v: 1e-12 * (2.6e11 - x), rel.Normal(2e11, 2e10), tail(3)),
    "large units": (lambda x, v: 1e18 * (1.3e-6 - x), rel.Normal(1e-6, 1e-7), tail(3)),
    "tiny g": (lambda x, v: 1e-12 * (3 - x), U, tail(3)),
    "physical": (lambda x, v: 16 - x, rel.Normal(10.0, 2.0), tail(3)),
    "bounded": (lambda x, v: jnp.where((x < 2) | (x > 3), jnp.nan, 2.999 - x), BOUNDED, 1e-3),
    "lognormal": (lambda x, v: x - 50, LOGNORMAL, 3.3573e-4),
    "gumbel": (lambda x, v: 30 - x, GUMBEL, 4.5399e-5),
    "far tail": (lambda x, v: 10 + 2 * 20.7368 - x, GUMBEL, tail(6)),
    "infinite": (lambda x, v: jnp.where(x < -1, jnp.inf, 3 - x), U, tail(3)),
    "minus infinite": (lambda x, v: jnp.where(x > 3.5, -jnp.inf, 3 - x), U, tail(3)),
    "nan": (lambda x, v: jnp.where(v > 3, jnp.nan, 3 - x), U, 1 - tail(-3) ** 2),
    "never": (lambda x, v: 1 + x**2, U, 0),
    "out of reach": (lambda x, v: 4 - x, BOUNDED, 0),
    "constant": (lambda x, v: 1 + 0 * x, U, 0),
}
# Where a status may stand in for the answer.
MAY_DECLINE = {
    "certain": {*APPROXIMATE},
    "plateaus": {*APPROXIMATE, *SURROGATES} - {"local_subset_simulation"},
    "none in a pool": {"monte_carlo"},
    # SuSI's variable reaches 7.5σ, and too few rays in five dimensions point to so remote a plane.
    "very rare": {"monte_carlo", "susi", "directional_sampling", *SURROGATES},
    "far tail": {"monte_carlo", "directional_sampling"},
    "infinite": {*SURROGATES} - {"local_subset_simulation"},
    "minus infinite": {*SURROGATES} - {"local_subset_simulation"},
}


def run(name, problem, **options):
    keys = [] if name in APPROXIMATE else [KEY]
    with quietly():
        return getattr(rel, name)(*keys, problem, **OPTIONS[name] | options)


def takes(name, option):
    return option in inspect.signature(getattr(rel, name)).parameters


def test_every_registered_method_is_tried_here():
    registered = {name for name, x in METHODS.items() if x.__module__.startswith("jaxrel.")}
    assert registered == {*OPTIONS, "time_variant"}


def methods(names=OPTIONS, quick=OPTIONS):
    return pytest.mark.parametrize("name", [x if x in quick else thorough(x) for x in names])


def _any_case(x):
    values = [g(x[type(dist).__name__], x["v"]) for g, dist, _ in CASES.values()]
    return jax.lax.select_n(x["case"][0], *values)


def problem_of(case):
    inputs = {type(dist).__name__: dist for dist in (U, BOUNDED, LOGNORMAL, GUMBEL, CASES[case][1])}
    return rel.Problem(_any_case, inputs | {"v": U, "case": np.array([list(CASES).index(case)])})


@functools.cache
def result_of(name, case):
    if name in COMPILED:
        return run(name, problem_of(case))
    g, dist, truth = CASES[case]
    inputs = {type(dist).__name__: dist, "v": U}
    options = (
        {"max_levels": 5}
        if truth == 0
        else {"max_calls": 100}
        if name in MAY_DECLINE.get(case, ())
        else {}
    )
    return run(name, rel.Problem(rel.BlackBox(lambda x: g(*x.values())), inputs), **options)


def assert_finds(name, result, truth):
    if name in APPROXIMATE:
        assert float(result.pf) == pytest.approx(truth, rel=0.02)
        return
    low, high = result.interval(0.999)
    assert low * (1 - 1e-5) <= truth <= high * (1 + 1e-5)
    assert result.cov < (1 if name in SURROGATES else 0.7)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["time_variant", "update"])
def test_times_and_observations_that_change_nothing(name):
    options = {"times": [0, 1]} if name == "time_variant" else {"log_likelihood": lambda x: 0.0}
    for case, (_, _, truth) in CASES.items():
        with quietly():
            result = getattr(rel, name)(KEY, problem_of(case), **options)
        assert bool(result.ok) == (truth > 0 and case != "nan"), case
        low, high = result.interval(0.999)
        assert low * (1 - 1e-5) <= truth <= high * (1 + 1e-5), case


IN_CI = "monte_carlo", "subset_simulation", "sis", "susi", "importance_sampling"
every_method = methods(quick=IN_CI)


@every_method
@pytest.mark.parametrize("case", [case for case in CASES if CASES[case][2] and case != "nan"])
def test_the_right_answer(name, case):
    result = result_of(name, case)
    if result.ok or name not in MAY_DECLINE.get(case, ()):
        assert result.status == rel.Status.OK
        assert_finds(name, result, CASES[case][2])


@methods(["monte_carlo", "subset_simulation", "sis", "robust_susi", "estimate"], ["sis"])
def test_certain_failure_has_no_error(name):
    result = result_of(name, "certain")
    assert (float(result.pf), float(result.cov)) == pytest.approx((1, 0), abs=1e-6)


@every_method
@pytest.mark.parametrize("case", ["never", "out of reach", "constant"])
def test_impossible_failure_ends_with_a_status_and_a_bound(name, case):
    result = result_of(name, case)
    assert not result.ok
    assert np.isnan(result.pf)
    assert result.interval()[0] == 0 <= result.interval()[1]
    assert name in APPROXIMATE or result.interval()[1] < 0.5


# FORM's searches do not go where this g is NaN; test_form.py has one where they do.
@methods([x for x in OPTIONS if x not in APPROXIMATE], IN_CI)
def test_nan_is_counted_and_never_safe(name):
    result = result_of(name, "nan")
    assert result.n_nan > 0
    assert not result.ok
    assert result.interval(0.999)[1] >= tail(3)


@methods([x for x in OPTIONS if x not in ("monte_carlo", "susi")], IN_CI)
def test_returned_points_are_physical(name):
    result = result_of(name, "physical")
    if name in APPROXIMATE:
        assert float(result.design_points["Normal"][0]) == pytest.approx(16, abs=0.01)
        assert float(result.importance["Normal"]) == pytest.approx(1)
        assert float(result.importance["v"]) == pytest.approx(0, abs=1e-6)
    elif name in SURROGATES:
        np.testing.assert_allclose(result.design.values, 16 - result.design.x["Normal"])
    else:
        assert np.all(result.failure_samples["Normal"] >= 16)


@methods(COMPILED, IN_CI)
def test_a_bad_parameter_that_escaped_its_check_sets_a_status(name):
    spoiled = jax.tree.map(lambda x: x * -1 if np.all(x == 20) else x, problem_of("common"))
    result = run(name, spoiled)
    assert result.status == rel.Status.INVALID_PARAMETER
    assert np.isnan(result.pf)


def pair(g, dist=U):
    return rel.Problem(g, {"x": dist, "v": U})


@methods()
def test_a_bad_option_is_named_before_any_call(name):
    problem = pair(rel.BlackBox(lambda _: pytest.fail("called")))
    for option, value in {"p0": 1.5, "n_samples": -1, "max_calls": np.nan, "n_sample": 10}.items():
        with pytest.raises((TypeError, ValueError), match=option):
            run(name, problem, **{option: value})


@methods([x for x in OPTIONS if takes(x, "n_samples")])
def test_too_large_is_refused_at_once(name):
    wide = rel.Normal(0.0, 1.0, shape=100_000)
    problem = pair(rel.BlackBox(lambda _: pytest.fail("called")), wide)
    sizes = {"n_samples": 10**7}
    if name in ("monte_carlo", "importance_sampling", "line_sampling", "directional_sampling"):
        sizes["batch_size"] = 10**7
    with pytest.raises((MemoryError, ValueError), match=r"GB.*(Lower|Use)|batch_size.*at most"):
        run(name, problem, **sizes)


@methods()
@pytest.mark.parametrize(
    ("g", "words"),
    [
        (lambda x: x["x"] > 3, "must return"),
        (lambda x: jnp.stack([x["x"], x["v"]]), "must return"),
        (lambda x: 3 - math.exp(x["x"]), "BlackBox"),
        (lambda x: 3 - np.exp(x["x"]), "BlackBox"),
        (lambda x: 1.0 if x["x"] < 3 else -1.0, "BlackBox"),
    ],
    ids=["boolean", "vector", "math", "numpy", "if"],
)
def test_an_unfit_g_is_explained(name, g, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(name, pair(g))


@methods(quick=())
def test_integers_in_an_array_with_correlated_inputs_in_the_order_written(name):
    inputs = {"S": rel.Normal(2.0, 0.6), "R": rel.Normal(5.0, 0.8), "v": U}
    correlation = np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 1]])
    is_counted = name not in (*APPROXIMATE, *SURROGATES)  # The others need a smooth g.

    def g(x):
        margin = x["R"] - x["S"]
        return (jnp.ceil(1000 * margin).astype(int) if is_counted else margin)[None]

    result = run(name, jax.jit(lambda same: same)(rel.Problem(g, inputs, correlation=correlation)))
    assert result.ok
    assert_finds(name, result, tail(3 / 1.48**0.5))


@methods(quick=())
def test_a_crash_keeps_its_calls(name, tmp_path):
    seen, limits = [], [4]

    def g(x):
        if len(seen) in limits:
            raise ConnectionError("licence lost")
        seen.append((x["x"], x["v"]))
        return 2 - x["x"]

    problem = pair(rel.BlackBox(g, journal=tmp_path / "calls"))
    options = {"n_samples": 200} if name in COMPILED and takes(name, "n_samples") else {}
    options |= {"max_calls": 3000} if name in ("estimate", "importance_sampling") else {}
    with pytest.raises(ConnectionError, match="licence lost"):
        run(name, problem, **options)
    assert len(rel.read_journal(tmp_path / "calls").values) == limits.pop()
    assert run(name, problem, **options).n_calls == len(seen) == len(set(seen))


@methods(SURROGATES, quick=())
def test_a_surrogate_that_never_settles_keeps_to_its_budget(name):
    step = rel.BlackBox(lambda x: -1.0 if x["x"] + x["v"] > 2 else 1.0)
    result = run(name, pair(step), max_calls=50)
    if name == "active_learning":  # Its rotated axes follow the step, and it sees the jump.
        assert result.n_calls <= 50
        assert result.status in (rel.Status.ROUGH_MODEL, rel.Status.MAX_CALLS)
    else:
        assert (result.n_calls, result.status) == (50, rel.Status.MAX_CALLS)


@methods([x for x in OPTIONS if takes(x, "n_samples")], quick=())
def test_tiny_runs_give_a_number_or_a_status_or_name_the_least_size(name):
    options = {"max_calls": 100} if name in SURROGATES else {}
    try:
        result = run(name, pair(lambda x: 2 - x["x"]), n_samples=10, **options)
    except ValueError as error:
        result = str(error)
    if isinstance(result, str):
        assert "n_samples must be a whole number of at least" in result
    else:
        assert np.isfinite(result.pf) or not result.ok
        assert result.cov >= 0


@methods([x for x in OPTIONS if takes(x, "p0")], quick=())
def test_a_share_of_the_samples_that_is_not_whole(name):
    def one(key, problem):
        return getattr(rel, name)(key, problem, **OPTIONS[name] | {"n_samples": 1005, "p0": 0.29})

    n_runs = 200 if name in COMPILED else 6
    runs = rel.replicate(KEY, one, pair(lambda x: 3 - x["x"]), n_runs=n_runs).runs
    assert_mean_is(runs.pf, tail(3), bias=0.02, resolution=0.15)


@methods(quick=())
@pytest.mark.parametrize("dimension", [1, 100])
def test_dimension(name, dimension):
    if dimension > 1 and name in ("gpss", "active_kriging", "sser", "directional_sampling"):
        dimension = 8  # These are for few inputs, or few that matter.
    problem = rel.Problem(
        lambda u: 3 - u.sum() / dimension**0.5, rel.Normal(0.0, 1.0, shape=dimension)
    )
    result = run(name, problem, **({"variable": 0} if name == "susi" else {}))
    assert result.ok
    assert_finds(name, result, tail(3))
