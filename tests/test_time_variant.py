import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from helpers import KEY, quietly

YEARS = np.arange(1.0, 21.0)
INPUTS = {"R": rel.Normal(8.0, 0.8), "t": 0.0, "S": rel.Normal(3.0, 0.6)}
Z = np.linspace(-9, 9, 3601)
MASSES = stats.norm.pdf(Z) * (Z[1] - Z[0])
QUANTITIES = ("instantaneous_pf", "cumulative_pf", "pf_given_survival")
thorough = pytest.mark.thorough


def wearing(R, S, t):
    return R - 0.08 * t - S


def exact_curves(hazards):
    """From the chance of failure (times, Z) at each score of the resistance."""
    cumulative = -np.expm1(np.cumsum(np.log1p(-hazards.clip(max=1 - 1e-16)), axis=0)) @ MASSES
    before = np.append(0, cumulative[:-1])
    return hazards @ MASSES, cumulative, (cumulative - before) / (1 - before)


WEARING = rel.Problem(wearing, INPUTS)
CURVES = exact_curves(special.ndtr((3 + 0.08 * YEARS[:, None] - 8 - 0.8 * Z) / 0.6))


def test_a_renewed_load_over_many_runs(tmp_path):
    keys = jax.random.split(KEY, 40)
    runs = [rel.time_variant(key, WEARING, times=YEARS, renewed=["S"]) for key in keys]
    for quantity, truth in zip(QUANTITIES, CURVES, strict=True):
        ratios = np.mean([getattr(run, quantity) / truth for run in runs], axis=1)
        assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 0.005 < 0.05
        low, high = np.array([run.curve_interval(quantity) for run in runs]).swapaxes(0, 1)
        assert np.mean((low <= truth) & (truth <= high)) > 0.92
    result = runs[0]
    assert result.pf == result.cumulative_pf[-1]
    np.testing.assert_allclose(result.failure_rate, result.pf_given_survival, rtol=1e-3)
    assert result.critical_time == 20
    assert dict(result.alphas) == pytest.approx({"R": 0.8, "S": -0.6}, abs=0.06)
    assert result.n_calls < 50_000
    assert "given survival" in str(result)
    result.save(tmp_path / "result")
    assert rel.load(tmp_path / "result").to_dict() == result.to_dict()


@thorough
def test_without_renewal_only_the_worst_time_counts_also_under_jit_and_vmap():
    def run(rate):
        problem = rel.Problem(lambda R, S, t: R - rate * t - S, INPUTS)
        return rel.time_variant(KEY, problem, times=YEARS[:8] / 2)

    runs = jax.jit(jax.vmap(run))(jnp.array([0.4, -0.4]))
    np.testing.assert_allclose(runs.pf, stats.norm.sf([3.4, 5.2]), rtol=0.2)
    assert np.all(runs.pf_given_survival[1, 1:] == 0)
    assert runs.failure_rate[0, -1] == pytest.approx(
        2 * float(runs.pf_given_survival[0, -1]), rel=1e-3
    )
    assert np.isfinite(runs.curve_interval("failure_rate")).all()


@thorough
def test_a_system_whose_modes_take_turns_as_black_boxes():
    seen = []

    def modes(x):
        seen.append(len(x["t"]))
        return np.column_stack(
            [wearing(x["R"], x["S"], x["t"]), 1e3 * (3.6 + 0.1 * x["t"] + x["u"])]
        )

    system = rel.Series(rel.BlackBox(modes, vectorized=True), names=["wear", "early"])
    problem = rel.Problem(system, {"R": INPUTS["R"], "S": INPUTS["S"], "u": rel.Normal(0.0, 1.0)})
    result = rel.time_variant(KEY, problem, times=YEARS, renewed="S", target_cov=0.1)
    assert result.n_calls == sum(seen)
    truth = CURVES[0] + stats.norm.sf(3.6 + 0.1 * YEARS)
    np.testing.assert_allclose(result.instantaneous_pf, truth, rtol=0.4)
    assert result.pf == pytest.approx(CURVES[1][-1] + stats.norm.sf(3.7), rel=0.15)
    assert result.component_shares["early"] == pytest.approx(
        stats.norm.sf(3.7) / float(result.pf), rel=0.4
    )


@thorough
def test_times_at_which_nothing_can_fail_and_a_short_budget():
    inputs = {"start": rel.Uniform(5.5, 40.0), "speed": rel.LogNormal(median=1.0, log_std=0.3)}
    problem = rel.Problem(lambda x: 3 - x["speed"] * jnp.maximum(x["age"] - x["start"], 0), inputs)
    options = {"times": [2, 4, 7, 8, 10], "variable": "age"}
    result = rel.time_variant(KEY, problem, **options)
    starts = np.linspace(5.5, 40, 100_001)[:, None]
    with np.errstate(divide="ignore"):
        needed = 3 / np.maximum(np.array([7, 8, 10]) - starts, 0)
    assert np.isnan(result.instantaneous_pf[:2]).all()
    truth = stats.lognorm.sf(needed, 0.3).mean(axis=0)
    np.testing.assert_allclose(result.instantaneous_pf[2:], truth, rtol=0.2)
    with quietly():
        result = rel.time_variant(KEY, problem, max_calls=2000, **options)
    assert result.status == rel.Status.MAX_CALLS
    assert result.n_calls <= 2000


@pytest.mark.parametrize(
    ("problem", "options", "error", "words"),
    [
        (WEARING, {"times": [3, 1]}, ValueError, "rising order"),
        (WEARING, {"times": 50}, ValueError, "at least two"),
        (WEARING, {"renewed": ["s"]}, ValueError, "renewed"),
        (WEARING, {"variable": "R"}, ValueError, "single number"),
        (rel.Problem(sum, [INPUTS["R"]]), {}, TypeError, "dict of inputs"),
        (
            rel.Problem(wearing, INPUTS, correlation={("R", "S"): 0.2}),
            {"renewed": ["S"]},
            ValueError,
            "cannot be correlated",
        ),
    ],
)
def test_bad_arguments(problem, options, error, words):
    with pytest.raises(error, match=words):
        rel.time_variant(KEY, problem, **{"times": YEARS} | options)


@thorough
@pytest.mark.parametrize("method", ["time_variant", "update"])
def test_random_crashes_are_skipped_and_those_near_failure_are_not(method):
    random = np.random.default_rng(0)

    def run(crashes):
        def g(R, S, t):
            return np.where(crashes(R - S), np.nan, R - S)

        problem = rel.Problem(rel.BlackBox(g, vectorized=True), INPUTS | {"S": 5.5}, on_nan="skip")
        if method == "update":
            return rel.update(KEY, problem, lambda x: 0.0, n_samples=2000)
        return rel.time_variant(KEY, problem, times=YEARS[:10])

    result = run(lambda margin: random.random(len(margin)) < 0.03)
    low, high = result.interval(0.999)
    assert low < stats.norm.sf(2.5 / 0.8) < high < 0.01
    with pytest.warns(rel.ReliabilityWarning, match="NAN_NEAR_FAILURE"):
        run(lambda margin: (margin < 0.2) & (random.random(len(margin)) < 0.6))
