import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import KEY, quietly

INPUTS = {"R": rel.Normal(8.0, 1.0), "S": rel.Normal(3.0, 0.75)}
BEAM = rel.Problem(lambda R, S: R - S, INPUTS)
# After measuring R = 7 with an error of 0.25.
MEAN, STD = 8 - 1 / 1.0625, 0.25 / 1.0625**0.5
PF = stats.norm.sf((MEAN - 3) / np.hypot(STD, 0.75))
EVIDENCE = stats.norm.pdf(7, 8, 1.0625**0.5)
thorough = pytest.mark.thorough


def measured(x):
    return jax.scipy.stats.norm.logpdf(7.0, x["R"], 0.25)


def assert_unbiased_and_honest(problem, log_likelihood, pf, evidence, n_runs):
    runs = [rel.update(key, problem, log_likelihood) for key in jax.random.split(KEY, n_runs)]
    for ratios in ([x.pf / pf for x in runs], [x.evidence / evidence for x in runs]):
        assert abs(np.mean(ratios) - 1) < 3.5 * stats.sem(ratios) < 0.2
    n_covering = sum(bool(low <= pf <= high) for low, high in (x.interval() for x in runs))
    assert n_covering >= stats.binom.ppf(0.002, n_runs, 0.95)


def test_a_measurement_gives_the_posterior_the_evidence_and_both_probabilities(tmp_path):
    result = rel.update(KEY, BEAM, measured)
    low, high = result.interval(0.99)
    assert PF / 5 < low < PF < high < 5 * PF
    assert result.prior.beta == pytest.approx(4, abs=0.1)
    assert result.evidence == pytest.approx(EVIDENCE, rel=4 * float(result.evidence_cov))
    posterior = np.asarray(result.posterior_samples["R"])
    assert (posterior.mean(), posterior.std()) == pytest.approx((MEAN, STD), abs=0.03)
    assert np.all(result.failure_samples["R"] <= result.failure_samples["S"])
    assert "pf before" in str(result)
    assert "alphas" not in str(result)
    with pytest.raises(ValueError, match=r"ask result\.prior"):
        _ = result.alphas
    result.save(tmp_path / "result")
    assert rel.load(tmp_path / "result").to_dict() == result.to_dict()


@thorough
def test_a_proof_load_over_many_runs():
    grid = np.linspace(6, 14, 8001)
    survived = stats.norm.sf(6, 8)
    pf = np.trapezoid(stats.norm.pdf(grid, 8) * stats.norm.sf(grid, 3, 0.75), grid) / survived
    assert_unbiased_and_honest(BEAM, lambda x: x["R"] > 6, pf, survived, 60)


@thorough
def test_a_narrow_posterior_in_many_dimensions_over_many_runs():
    problem = rel.Problem(lambda u: 3.5 - u.sum() / 40**0.5, rel.Normal(0.0, 1.0, shape=(40,)))

    def log_likelihood(u):
        return jax.scipy.stats.norm.logpdf(1.0, u[:20].sum() / 20**0.5, 0.05)

    gain = 0.5**0.5 / 1.0025
    pf = stats.norm.sf(3.5, gain, np.sqrt(1 - gain * 0.5**0.5))
    assert_unbiased_and_honest(problem, log_likelihood, pf, stats.norm.pdf(1, 0, 1.0025**0.5), 40)


@thorough
def test_black_boxes_are_counted_apart_and_kept_within_the_budget(tmp_path):
    calls = {"g": 0, "likelihood": 0}

    def g(R, S):
        calls["g"] += len(R)
        return R - S - 2

    def log_likelihood(R, S):
        calls["likelihood"] += len(R)
        return stats.norm.logpdf(7.0, R, 0.25)

    problem = rel.Problem(rel.BlackBox(g, vectorized=True, journal=tmp_path / "g"), INPUTS)
    result = rel.update(
        KEY, problem, rel.BlackBox(log_likelihood, vectorized=True), max_calls=16000
    )
    assert calls == {"g": result.n_calls, "likelihood": result.n_likelihood_calls}
    assert result.n_calls <= 16000
    assert result.beta == pytest.approx((MEAN - 5) / np.hypot(STD, 0.75), abs=0.3)


@thorough
def test_an_observed_response_of_a_system_under_jit_and_vmap():
    system = rel.Series({"near": lambda x: x["margin"], "far": lambda x: x["margin"] + 9})
    problem = rel.Problem(system, INPUTS, model=lambda R, S: {"margin": R - S, "twice": 2 * R})

    def run(reading):
        result = rel.update(KEY, problem, lambda x: -(((x["twice"] - reading) / 0.5) ** 2) / 2)
        return result.beta, result.component_shares

    betas, shares = jax.jit(jax.vmap(run))(jnp.array([14.0, 12.0]))
    exact = (8 - np.array([1, 2]) / 1.0625 - 3) / np.hypot(STD, 0.75)
    np.testing.assert_allclose(betas, exact, atol=0.15)
    np.testing.assert_array_equal([shares["near"], shares["far"]], [[1, 1], [0, 0]])


@thorough
def test_what_cannot_be_updated_says_so():
    def log_likelihood(R, floor):
        return jnp.where(floor < R, jnp.log(R - 7.5), -jnp.inf)

    for floor, status in ((20.0, "NO_EVIDENCE"), (7.0, "NAN_LIKELIHOOD")):
        problem = rel.Problem(BEAM.g, INPUTS | {"floor": floor})
        with pytest.warns(rel.ReliabilityWarning, match=status):
            result = rel.update(KEY, problem, log_likelihood, n_samples=500)
        assert np.isnan([result.pf, result.evidence]).all()
        assert result.interval() == (0, 1)
    with quietly():
        result = rel.update(KEY, BEAM, measured, n_samples=500, max_levels=4)
    assert result.status == rel.Status.MAX_LEVELS
    assert PF < result.interval()[1] < 0.1


@pytest.mark.parametrize(
    ("log_likelihood", "options", "error", "words"),
    [
        (3.0, {}, TypeError, "must be a function"),
        (lambda x: jnp.stack([x["R"], x["S"]]), {}, TypeError, "add their logs"),
        (lambda R, load: R, {}, TypeError, "log_likelihood takes 'load'"),
        (measured, {"max_calls": 100}, ValueError, "max_calls"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(log_likelihood, options, error, words):
    problem = rel.Problem(rel.BlackBox(lambda x: pytest.fail("g was called")), INPUTS)
    with pytest.raises(error, match=words):
        rel.update(KEY, problem, log_likelihood, **options)
