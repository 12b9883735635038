"""The open loop, systems, and `estimate` on a small budget. Most problems have two inputs."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import jaxrel as rel
from helpers import KEY, assert_covers_most, assert_finds, assert_mean_is, quietly, tail
from jaxrel.cli import main

PAIR = rel.Normal(0.0, 1.0, shape=2)
learn = functools.partial(rel.active_learning, n_samples=1000)


def parabola(u):
    return 2.8 - u[0] - 0.15 * u[1] ** 2


def parabola_cdf(b):
    return stats.norm.expect(lambda v: tail(2.8 - b - 0.15 * v**2))


PARABOLA = rel.Problem(rel.BlackBox(parabola), PAIR)
PARABOLA_PF = parabola_cdf(0)


@functools.cache
def parabola_run():
    return learn(KEY, PARABOLA, surrogate="gaussian_process")


def counted(g, seen):
    return rel.BlackBox(lambda u: seen.append(u) or g(u))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"surrogate": "pc_kriging", "learning": "u", "stop": "u"},
        {"surrogate": "polynomial_chaos", "learning": "eff", "stop": "eff"},
        {"surrogate": "rotated_gaussian_process", "learning": "expected_improvement"},
        {"surrogate": "pls_polynomial_chaos", "stop": ["beta_bounds", "cov"], "n_initial": 30},
        {"learning": "expected_improvement_by_mode", "stop": "variance_floor", "batch_size": 3},
        {"surrogate": rel.surrogates.GaussianProcess.fit, "random_directions": False},
    ],
    ids=lambda options: str(next(iter(options.values())))[:24],
)
def test_any_surrogate_goes_with_any_learning_function_and_stopping_rule(options):
    result = learn(KEY, PARABOLA, **options)
    assert_finds(result, PARABOLA_PF, 0.1)
    assert result.n_calls < 60


def test_the_users_own_functions_steer_the_run():
    picked = []

    def least_u(seen):
        merit = -np.abs(seen.mean) / seen.std
        picked.append(seen.points[np.argmax(merit)])
        assert seen.pf_low <= seen.pf <= seen.pf_high
        assert seen.weights[seen.mean <= 0].sum() == pytest.approx(seen.pf)
        return merit

    options = {"surrogate": "gaussian_process", "n_initial": 10, "n_probes": 0}
    result = learn(KEY, PARABOLA, learning=least_u, stop=lambda seen: seen.n_calls >= 18, **options)
    assert_finds(result, PARABOLA_PF, 0.1)
    assert result.n_calls == 20  # Two challenges follow.
    np.testing.assert_allclose(result.design.x[10:], picked, atol=1e-12)


def test_a_surrogate_of_scikit_learn_is_used_and_not_stored(tmp_path):
    regressor = GaussianProcessRegressor(RBF(5.0), alpha=1e-8, optimizer=None, normalize_y=True)
    result = learn(KEY, PARABOLA, surrogate=regressor)
    assert_finds(result, PARABOLA_PF, 0.1)
    assert isinstance(result.surrogate.model, GaussianProcessRegressor)
    result.save(tmp_path / "result")
    loaded = rel.load(tmp_path / "result")
    assert str(loaded) == str(result)
    with pytest.raises(TypeError, match="max_calls=0"):
        loaded.surrogate.for_problem(PARABOLA)(np.zeros(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": "kriging"}, "surrogate"),
        ({"surrogate": 3}, "fit"),
        ({"surrogate": lambda x, y: None}, "predict"),
        ({"surrogate_options": {"trends": "linear"}}, "trend"),
        ({"learning": "ef"}, "eff"),
        ({"learning": lambda seen: 1.0}, "one number for each candidate"),
        ({"stop": lambda seen: seen.pf}, "True or False"),
        ({"correct": "yes"}, "correct"),
        ({"max_calls": 0}, "evaluations"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn(KEY, PARABOLA, **{"surrogate": "gaussian_process"} | options)


def test_the_result_has_failure_samples_a_curve_and_levels():
    result = parabola_run()
    failures = result.failure_samples
    assert parabola(failures.T).max() < 0.05
    exact = stats.norm.expect(lambda v: v**2 * tail(2.8 - 0.15 * v**2)) / PARABOLA_PF
    assert np.mean(failures[:, 1] ** 2) == pytest.approx(exact, rel=0.25)
    assert result.cdf(0.0) == pytest.approx(result.pf, rel=1e-3)
    for b in (-0.3, 1.0, 2.5):
        low, high = result.cdf_interval(b, 0.999)
        assert high / 4 < low < parabola_cdf(b) < high
    exact = [parabola_cdf(b) for b in result.thresholds]
    np.testing.assert_allclose(np.log(result.level_probabilities), np.log(exact), atol=0.6)
    assert "leave-one-out" in str(result)
    assert result.fit_error < 0.01


def test_the_pictures_show_the_results_own_numbers():
    result = parabola_run()
    drawn = [rel.plot.parity, rel.plot.history, rel.plot.slices, rel.plot.exceedance]
    parity, history, slices, curve = (draw(result, ax=Figure().subplots()) for draw in drawn)
    values = result.design.values
    predicted = values - result.surrogate.leave_one_out()[0]
    np.testing.assert_allclose(parity.lines[0].get_xydata(), np.c_[values, predicted])
    np.testing.assert_allclose(history.lines[0].get_ydata(), result.history.probability)
    along_first = next(line for line in slices.lines if np.ptp(np.diff(line.get_ydata())) < 0.01)
    assert np.polyfit(*along_first.get_data(), 1)[0] == pytest.approx(-1, abs=0.02)
    assert {text.get_text() for text in slices.get_legend().texts} == {"x[0]", "x[1]"}
    b, probability = curve.lines[0].get_data()
    assert np.interp(1, b, probability) == pytest.approx(parabola_cdf(1), rel=0.3)
    with pytest.raises(TypeError, match="surrogate method"):
        rel.plot.parity(3)


@pytest.mark.thorough
def test_the_surrogate_has_gradients_and_can_be_the_g_of_a_problem():
    surrogate = parabola_run().surrogate
    points = jnp.array([[2.6, 1.0], [2.2, -2.0]])
    slopes = jax.jit(jax.vmap(jax.grad(surrogate)))(points)
    np.testing.assert_allclose(slopes, [[-1, -0.3], [-1, 0.6]], atol=0.02)
    assert_finds(rel.monte_carlo(KEY, rel.Problem(surrogate, PAIR), n_samples=50_000), PARABOLA_PF)


def test_earlier_runs_alone_give_an_estimate():
    never = rel.Problem(rel.BlackBox(lambda _: pytest.fail("called")), PAIR)
    x = 2 * np.random.default_rng(0).normal(size=(40, 2))
    options = {"max_calls": 0, "surrogate": "gaussian_process"}
    result = learn(KEY, never, evaluations=(x, parabola(x.T)), **options)
    assert_finds(result, PARABOLA_PF, 0.05)
    assert result.n_calls == 0
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        few = learn(KEY, never, evaluations=(x[:3], parabola(x[:3].T)), **options)
    assert few.interval()[0] < PARABOLA_PF < few.interval()[1]


@pytest.mark.thorough
def test_a_parallel_system_of_four_planes_takes_few_calls_whatever_its_units():
    units = 1e-9, 1.0, 1e3, 1e12
    parts = {f"p{i}": lambda u, i=i: units[i] * (0.5 - u[i]) for i in range(4)}
    result = learn(KEY, rel.Problem(rel.Parallel(parts), rel.Normal(0.0, 1.0, shape=4)))
    assert_finds(result, tail(0.5) ** 4, 0.03)
    assert result.n_calls < 30
    assert result.component_shares == dict.fromkeys(parts, 1)


def test_separate_black_boxes_are_called_where_each_matters(tmp_path):
    curved, far = [], []
    system = rel.Series(
        {"curved": counted(parabola, curved), "far": counted(lambda u: 1e6 * (3.2 + u[0]), far)}
    )
    problem = rel.Problem(system, PAIR)
    result = learn(KEY, problem, surrogate="gaussian_process")
    both = stats.norm.expect(lambda v: max(tail(2.8 - 0.15 * v**2) - tail(-3.2), 0))
    truth = PARABOLA_PF + tail(3.2) - both
    assert_finds(result, truth, 0.05)
    assert len(far) < len(curved) <= result.n_calls
    assert result.component_shares["far"] == pytest.approx(tail(3.2) / truth, abs=0.03)
    assert len(result.component_designs["far"].values) == len(far)
    assert set(result.surrogate.model) == {"curved", "far"}

    result.save(tmp_path / "result")
    loaded = rel.load(tmp_path / "result")
    assert str(loaded) == str(result)
    again = learn(
        KEY, problem, surrogate="gaussian_process", evaluations=loaded.design, max_calls=0
    )
    assert_finds(again, truth, 0.1)
    assert len(again.component_designs["curved"].values) == len(curved)


@pytest.mark.thorough
def test_a_hundred_outputs_share_their_calls():
    angles = np.linspace(0, np.pi / 2, 100)
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    system = rel.Series(lambda u: 3 - normals @ u, names=[f"t{i}" for i in range(100)])
    result = learn(KEY, rel.Problem(system, PAIR))
    assert_finds(result, np.exp(-4.5) / 4 + tail(3), 0.03)
    assert result.n_calls < 30
    assert len(result.component_shares) == 100
    assert "and 88 more" in str(result)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [rel.active_learning, rel.gpss])
def test_an_exponential_of_g_costs_no_more_than_twice_the_calls(method):
    bent = rel.Problem(rel.BlackBox(lambda u: np.expm1(parabola(u))), PAIR)
    plain, warped = (method(KEY, problem, n_samples=1000) for problem in (PARABOLA, bent))
    assert_finds(warped, PARABOLA_PF, 0.1)
    assert warped.n_calls <= 2 * plain.n_calls


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_hidden_region_is_found_or_the_run_is_not_ok(seed):
    benchmark = rel.problems.get("hidden_branch")
    with quietly():
        result = rel.gpss(jax.random.key(seed), benchmark.problem, n_samples=1000, max_calls=60)
    assert not result.ok or 0.5 < result.pf / benchmark.reference_pf < 2
    assert result.interval()[1] > benchmark.reference_pf / 2


@pytest.mark.thorough
def test_gpss_as_published_lowers_its_threshold_and_finds_all_modes():
    benchmark = rel.problems.get("four_branch_uniform")
    with quietly():
        result = rel.gpss(KEY, benchmark.problem, preset="paper", variance_floor=1e-4, max_calls=60)
    assert result.pf == pytest.approx(benchmark.reference_pf, rel=0.4)
    assert result.n_probes == 0
    peaks = rel.problems.get("gaussian_mixture")
    with quietly():
        result = rel.gpss(KEY, peaks.problem, preset="paper", max_calls=60)
    assert result.history.threshold[0] > result.history.threshold[-1] == 0
    assert result.pf == pytest.approx(peaks.reference_pf, rel=0.4)
    assert result.surrogate_cov <= 0.1 or not result.ok


class Crude:
    """A surrogate that never learns: it is off by a third of a standard deviation, and says so."""

    def fit(self, x, y):
        pass

    def predict(self, x):
        return 2.5 - x[:, 0], np.full(len(x), 0.3)


@pytest.mark.thorough
def test_the_correction_is_unbiased_and_covers_on_a_wrong_surrogate():
    problem = rel.Problem(rel.BlackBox(lambda u: 2.4 - u[0] + 0.3 * np.sin(3 * u[1])), PAIR)
    truth = stats.norm.expect(lambda v: tail(2.4 + 0.3 * np.sin(3 * v)))
    options = {"surrogate": Crude(), "correct": True, "target_cov": 0.15, "max_calls": 150}
    with quietly():
        runs = rel.replicate(KEY, learn, problem, n_runs=40, batch_size=20, **options).runs
    assert (runs.n_corrections >= 30).all()
    assert_mean_is(runs.pf, truth, resolution=0.03)
    assert_covers_most(runs.interval(), truth)


@pytest.mark.thorough
def test_estimate_on_a_small_budget_is_accurate_and_covers():
    problem = rel.Problem(rel.BlackBox(lambda u: 3.5 - u[0] + 0.3 * np.sin(u[1])), PAIR)
    truth = stats.norm.expect(lambda v: tail(3.5 + 0.3 * np.sin(v)))
    study = rel.replicate(KEY, rel.estimate, problem, n_runs=40, max_calls=70)
    assert np.median(study.runs.n_calls) <= 35
    assert np.median(np.abs(study.runs.pf / truth - 1)) <= 0.05
    assert_covers_most(study.runs.interval(), truth)
    assert all("Kriging" in each or "Gaussian process" in each for each in study.runs.method)


@pytest.mark.thorough
@pytest.mark.parametrize("max_calls", [20, 2999])
def test_estimate_keeps_to_any_budget_and_says_what_it_did(max_calls):
    seen = []
    with quietly():
        result = rel.estimate(KEY, rel.Problem(counted(parabola, seen), PAIR), max_calls=max_calls)
    assert_finds(result, PARABOLA_PF, 0.05)
    assert len(seen) == result.n_calls <= min(max_calls, 30)
    assert result.method in " ".join(result.steps)


@pytest.mark.thorough
def test_estimate_corrects_a_surrogate_that_cannot_follow_g():
    problem = rel.Problem(rel.BlackBox(lambda u: 2.4 - u[0] + 0.3 * np.sin(1e3 * u[1])), PAIR)
    truth = np.mean(tail(2.4 + 0.3 * np.sin(np.linspace(0, 2 * np.pi, 100, endpoint=False))))
    result = rel.estimate(KEY, problem, max_calls=400, target_cov=0.1)
    assert_finds(result, truth, 0.1)
    assert "corrected" in result.method


def test_a_warning_points_at_the_users_line():
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS") as caught:
        rel.active_kriging(KEY, PARABOLA, max_calls=8, n_samples=1000)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.thorough
def test_the_command_line_takes_a_small_budget(capsys):
    assert main(["run", "short_column", "--max-calls", "70", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["pf"] == pytest.approx(answer["reference_pf"], rel=0.15)
    assert answer["finished_by"] in " ".join(answer["steps"])
