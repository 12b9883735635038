"""FORM and SORM on models that round, jump, jitter or crash.

Black boxes with the same inputs and options share one compiled program, and so do all `SHAPES`.
"""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import U, quietly, tail, thorough

pytestmark = pytest.mark.thorough
INPUTS = {
    "c": rel.LogNormal(mean=20.0, cov=0.1),
    "V": rel.Gumbel(mean=600.0, cov=0.1),
    "unused": U,
}
# Of `margin`, whose slope at the design point is 0.19.
FORM_PF, SORM_PF, IMPORTANCE, CURVATURE = 6.846e-4, 7.178e-4, 0.257, -0.028


def margin(x):
    return 50 * x["c"] / x["V"] - 1


def random_at(x):
    return np.random.default_rng(zlib.crc32(np.array(list(x.values())).tobytes()))


def with_c_rounded(digits):
    return lambda x: margin(x | {"c": round(x["c"], digits)})


def with_noise(std):
    return lambda x: margin(x) + std * random_at(x).normal()


def run(g, method=rel.sorm, on_nan="warn", **options):
    seen = []

    def recorded(x):
        seen.append(tuple(x.values()))
        return g(x)

    with quietly():
        result = method(rel.Problem(rel.BlackBox(recorded), INPUTS, on_nan=on_nan), **options)
    assert result.n_calls == len(seen) == len(set(seen))
    return result


ROUGH = {
    **{f"c to {digits} decimals": with_c_rounded(digits) for digits in (1, 2, 3, 4, 6)},
    **{f"noise of {std}": with_noise(std) for std in (1e-9, 1e-7, 1e-5, 1e-3)},
    "inputs to 4 digits": lambda x: margin({name: float(f"{v:.3e}") for name, v in x.items()}),
    "output to 3 decimals": lambda x: round(margin(x), 3),
    "output to 3 digits": lambda x: float(f"{margin(x):.2e}"),
    "float32": lambda x: margin({name: np.float32(value) for name, value in x.items()}),
    "rounded in part": lambda x: (margin(x) + with_c_rounded(2)(x)) / 2,
    "noisy near failure only": lambda x: round(margin(x), 3) if margin(x) < 0.3 else margin(x),
}


@pytest.mark.parametrize("name", ROUGH)
def test_differences_suit_the_noise(name):
    result = run(ROUGH[name])
    assert (result.status, result.n_design_points) == (rel.Status.OK, 1)
    # The coarsest noise here is 0.007 standard deviations, which moves pf by 2% at one point.
    assert tail(result.betas[0]) == pytest.approx(FORM_PF, rel=0.03)
    assert result.pf == pytest.approx(SORM_PF, rel=0.05)
    assert result.importance["c"] == pytest.approx(IMPORTANCE, abs=0.015)
    assert result.importance["unused"] < 1e-3
    np.testing.assert_allclose(result.curvatures[0], [CURVATURE, 0], atol=0.025)


def test_an_input_read_to_two_decimals():
    result = run(with_c_rounded(2))
    assert tail(result.betas[0]) == pytest.approx(6.85e-4, rel=0.005)
    assert result.importance["c"] == pytest.approx(0.257, abs=0.003)
    assert result.importance["unused"] == 0


def test_a_smooth_black_box_pays_little_for_the_checks():
    result = run(margin)
    assert result.pf == pytest.approx(SORM_PF, rel=1e-3)
    assert result.importance["unused"] == 0
    assert result.n_calls <= 1.1 * 210  # The searches and the curvatures take 210.


def test_a_kink_or_another_branch_is_not_taken_for_noise():
    result = run(lambda x: min(margin(x), (3.5 - abs(x["unused"])) / 5))
    assert result.ok
    np.testing.assert_allclose(result.betas[:3], [stats.norm.isf(FORM_PF), 3.5, 3.5], atol=1e-3)


@pytest.mark.parametrize(
    ("g", "status"),
    [
        (with_noise(0.03), rel.Status.NOISY_MODEL),
        (with_c_rounded(0), rel.Status.NOISY_MODEL),
        (with_c_rounded(-1), rel.Status.HIDDEN_STEPS),
        (lambda x: margin(x) - 0.5 * (x["unused"] > 2), rel.Status.HIDDEN_STEPS),
        (lambda x: with_noise(1e-4)(x) - 0.5 * (x["unused"] > 2), rel.Status.HIDDEN_STEPS),
        (lambda x: margin(x) - 0.2 * (x["unused"] > 4.2), rel.Status.OK),
    ],
    ids=["noise", "coarse", "very coarse", "switch", "switch in noise", "negligible switch"],
)
def test_what_defeats_differences_sets_a_status(g, status):
    assert run(g).status == status


def test_a_given_step_is_kept_and_checked():
    result = run(with_c_rounded(2), rel.form, step=0.05)
    assert result.ok
    assert result.pf == pytest.approx(FORM_PF, rel=0.02)
    assert run(with_c_rounded(2), rel.form, step=1e-4).status == rel.Status.NOISY_MODEL


def crashing(g, share):
    return lambda x: np.nan if random_at(x).uniform() < share else g(x)


@pytest.mark.parametrize("max_calls", [36, 215, 430])
def test_no_check_or_retry_exceeds_the_budget(max_calls):
    for g in (margin, with_c_rounded(2), crashing(margin, 0.2), with_c_rounded(-1)):
        result = run(g, on_nan="skip", max_calls=max_calls)
        assert result.n_calls <= max_calls
        assert not result.ok or result.pf == pytest.approx(SORM_PF, rel=0.01)


@pytest.mark.parametrize(
    "g",
    [
        crashing(margin, 0.05),
        crashing(margin, 0.2),
        crashing(with_c_rounded(2), 0.05),
        lambda x: np.nan if x["unused"] == 0 and 19.9 < x["c"] < 19.901 else margin(x),
        lambda x: np.nan if x["V"] < 520 else margin(x),
    ],
    ids=["few", "many", "rounded", "at the origin", "on the safe side"],
)
def test_a_skipped_crash_says_nothing(g):
    result = run(g, on_nan="skip")
    assert result.n_nan > 0
    assert result.ok
    assert result.pf == pytest.approx(SORM_PF, rel=0.01)


@pytest.mark.parametrize("limit", [0.0, 0.1])
def test_crashes_at_the_design_point_are_not_skipped_in_silence(limit):
    result = run(lambda x: np.nan if margin(x) < limit else margin(x), on_nan="skip")
    assert result.status == rel.Status.NAN_NEAR_FAILURE


def shaped(x):
    r, s, n = x["R"], x["S"], x["n"]
    shapes = {
        "smooth": r - s,
        "discrete": r - s - n,
        "faintly discrete": r - s - n / 1000,
        "rare switch": r - s * (1 + x["on"]),
        "rounded": r - jnp.round(s, 2),
        "table": r - jnp.linspace(0.0, 10.0, 21)[jnp.round(2 * s).astype(int)],
        "partly a table": r - s / 2 - jnp.floor(s) / 2,
        "kinks": r - jnp.interp(s, jnp.arange(10.0), jnp.arange(10.0) ** 2 / 8 + 1),
        "waves": r - s + jnp.sin(4 * s) / 20,
        "far nan": jnp.where(r > 14.0, jnp.nan, r - s - 5.5),
        "near nan": jnp.where(r > 11.5, jnp.nan, r - s - 5.5),
        "nan on the way": jnp.where(r < 8, jnp.nan, r - s),
    }
    return jax.lax.select_n(x["shape"][0], *(shapes[name] for name in SHAPES))


SHAPES = {
    "smooth": rel.Status.OK,
    "discrete": rel.Status.HIDDEN_STEPS,
    "faintly discrete": rel.Status.OK,
    "rare switch": rel.Status.HIDDEN_STEPS,
    "rounded": rel.Status.HIDDEN_STEPS,
    "table": rel.Status.HIDDEN_STEPS,
    "partly a table": rel.Status.HIDDEN_STEPS,
    "kinks": rel.Status.OK,
    "waves": rel.Status.OK,
    "far nan": rel.Status.OK,
    "near nan": rel.Status.MODEL_NAN,
    "nan on the way": rel.Status.MODEL_NAN,
}


def problem_of(shape, **options):
    inputs = {
        "S": rel.Normal(4.0, 1.0),
        "R": rel.Normal(10.0, 1.0),
        "n": stats.binom(4, 0.5),
        "on": stats.bernoulli(1e-3),
        "shape": np.array([list(SHAPES).index(shape)]),
    }
    return rel.Problem(shaped, inputs, **options)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("copula", [None, thorough(rel.GaussianCopula({("R", "S"): -0.3}))])
def test_automatic_derivatives_are_checked(shape, copula):
    starts = {"S": [4.0], "R": [16.0], "n": [2], "on": [0]}
    with quietly():
        result = rel.form(problem_of(shape, copula=copula), starts=starts)
    assert result.status == SHAPES[shape]
    assert (result.n_nan > 0) == ("nan" in shape)
    if shape == "smooth":
        assert result.beta == pytest.approx(6 / (2.6 if copula else 2) ** 0.5, abs=1e-3)
        assert result.importance["n"] == result.importance["on"] == 0


@pytest.mark.parametrize("wrap", [lambda g: g, rel.BlackBox], ids=["jax", "black box"])
def test_a_binomial_load_is_not_passed_over(wrap):
    inputs = {"R": rel.Normal(10.0, 1.5), "n": stats.binom(4, 0.5)}
    with pytest.warns(rel.ReliabilityWarning, match="discrete input"):
        rel.form(rel.Problem(wrap(lambda x: x["R"] - x["n"]), inputs))


def test_a_nan_gradient_is_named():
    def g(u):
        return 3 - u[0] + jnp.where(u[1] > 20, jnp.sqrt(u[1] - 20), 0)

    with pytest.warns(rel.ReliabilityWarning, match="NAN_GRADIENT.*jnp.where"):
        rel.form(rel.Problem(g, [U, U]))


def test_a_nan_that_is_far_only_because_there_are_many_inputs_counts():
    def g(u):
        return jnp.where(u[7] < -1.5, jnp.nan, 3 - u[0])

    with pytest.warns(rel.ReliabilityWarning, match="MODEL_NAN"):
        rel.form(rel.Problem(g, rel.Normal(0.0, 1.0, shape=100)))
