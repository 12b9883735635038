"""Most problems here have two inputs, so that they share their compiled fits."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrel as rel
from helpers import (
    KEY,
    assert_covers,
    assert_covers_most,
    assert_finds,
    assert_mean_is,
    compilations,
    quietly,
    recording,
    tail,
    thorough,
)

PAIR = rel.Normal(0.0, 1.0, shape=2)
QUICK = {"n_samples": 1000, "target_cov": 0.25}
METHODS = {
    "local": rel.local_subset_simulation,
    "gpss": functools.partial(rel.gpss, **QUICK),
    "kriging": functools.partial(rel.active_kriging, **QUICK),
    "assis": functools.partial(rel.assis, **QUICK, burn_in=2),
    "sser": functools.partial(rel.sser, n_samples=1000, tolerance=0.06),
}


def methods(*in_ci):
    cases = [method if name in in_ci else thorough(method) for name, method in METHODS.items()]
    return pytest.mark.parametrize("method", cases, ids=METHODS)


every_method = methods(*METHODS)
LOADED = {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": rel.LogNormal(mean=3.0, cov=0.15), "k": 1.0}
LOADED_PF = tail(np.log(5 / 3 * np.sqrt(1.0225 / 1.01)) / np.sqrt(np.log(1.0225 * 1.01)))


def margin(x):
    return x["k"] * x["R"] - x["S"]


@functools.cache
def loaded_run(method):
    return method(KEY, rel.Problem(rel.BlackBox(margin), LOADED))


CURVED = rel.problems.get("quadratic", d=2, curvature=-0.2, beta=3.0)


@functools.cache
def study_of(method):
    return rel.replicate(KEY, method, CURVED.problem, n_runs=10)


@pytest.mark.thorough
def test_the_intervals_of_all_methods_cover():
    ends = np.hstack([study_of(method).runs.interval() for method in METHODS.values()])
    assert_covers_most(ends, CURVED.reference_pf)


@methods()
def test_many_runs_are_unbiased_and_cover(method):
    study = study_of(method)
    assert study.runs.ok.all()
    assert_mean_is(study.runs.pf, CURVED.reference_pf)
    assert_covers(study.runs, CURVED.reference_pf)
    assert study.n_calls == np.sum(~np.isnan(study.runs.design.values)) < 10 * 300
    assert study.cov >= np.min(study.runs.surrogate_cov)
    one = jax.tree.map(lambda leaf: leaf[np.argmin(study.runs.n_calls)], study.runs)
    assert one.surrogate({"x": [2.1, 2.1]}) == pytest.approx(3 - 2.1 * 2**0.5, abs=0.02)


@pytest.mark.parametrize(
    ("method", "name", "options", "most_calls"),
    [
        ("local", "four_branch", {}, 350),
        thorough("local", "four_branch", {"local_model": "quadratic"}, 450),
        thorough("gpss", "gaussian_mixture", {"n_samples": 10_000, "target_cov": 0.1}, 80),
        ("kriging", "four_branch", {}, 64),
        ("kriging", "four_branch", {"learning": "u", "batch_size": 4}, 128),
        thorough("assis", "four_branch", {}, 400),
        thorough("assis", "hat", {"variant": "R"}, 400),
        thorough("sser", "four_branch", {}, 300),
        thorough("sser", "piecewise_linear", {}, 400),
    ],
)
def test_every_failure_region_is_found(method, name, options, most_calls):
    benchmark = rel.problems.get(name)
    result = METHODS[method](KEY, benchmark.problem, **options)
    assert_finds(result, benchmark.reference_pf, 0.3)
    assert result.n_calls <= most_calls


@pytest.mark.thorough
def test_pls_is_chosen_in_high_dimension_and_finds_the_curvature():
    benchmark = rel.problems.get("quadratic", d=20, curvature=-0.4, beta=3.0)
    result = rel.local_subset_simulation(KEY, benchmark.problem)
    assert_finds(result, benchmark.reference_pf, 0.3)
    assert result.n_calls < 256
    point = np.r_[2.0, -2.0, np.zeros(18)] + 0.3
    assert result.surrogate({"x": point}) == pytest.approx(3 - 1.6 - 0.3 * 20**0.5, abs=0.1)


@pytest.mark.parametrize("method", [thorough(rel.ssis), thorough(rel.assis)])
def test_the_subspace_methods_find_two_directions_among_many(method):
    benchmark = rel.problems.get("quadratic", d=20)
    result = method(KEY, benchmark.problem, n_samples=1000, burn_in=2, max_directions=2)
    assert_finds(result, benchmark.reference_pf, 0.1)
    assert result.n_calls < 600


@pytest.mark.thorough
def test_sser_on_dependent_inputs_gives_a_partition_and_its_picture():
    copula, logs = rel.GaussianCopula({("R", "S"): 0.5}), np.log([1.01, 1.0225])
    spread = np.sqrt(logs.sum() - np.sqrt(logs.prod()))
    result = METHODS["sser"](KEY, rel.Problem(rel.BlackBox(margin), LOADED, copula=copula))
    assert_finds(result, tail(np.log(5 / 3 * np.sqrt(1.0225 / 1.01)) / spread), 0.1)
    boxes = result.partition
    np.testing.assert_allclose(
        np.prod(tail(boxes.low) - tail(boxes.high), axis=1), boxes.probability
    )
    np.testing.assert_allclose([boxes.probability.sum(), boxes.share.sum()], 1)
    ax = rel.plot.partition(result, ax=Figure().subplots())
    assert len(ax.patches) == len(boxes.share)
    *calls, limit_state = ax.collections
    assert sum(len(dots.get_offsets()) for dots in calls) == result.n_calls
    assert limit_state.levels == [0]
    assert ax.get_xlabel() == "u₁ (R)"


@every_method
def test_the_result_holds_the_design_the_history_and_the_surrogate(method, tmp_path):
    result = loaded_run(method)
    assert_finds(result, LOADED_PF)
    x, values = result.design
    assert list(x) == ["R", "S"]
    np.testing.assert_array_equal(values, x["R"] - x["S"])
    assert len(np.unique(values)) == result.n_calls == result.history.n_calls[-1]
    assert result.history.threshold[-1] == 0
    assert result.history.low[-1] <= result.history.probability[-1] <= result.history.high[-1]

    near = {"R": np.array([4.1, 4.2]), "S": np.array([4.0, 4.3])}
    mean, std = result.surrogate.predict(near)
    np.testing.assert_allclose(mean, [0.1, -0.1], atol=0.02)
    assert (std < 0.03).all()
    errors, claimed = result.surrogate.leave_one_out()
    assert np.mean(np.abs(errors) < 3 * claimed) > 0.8

    result.save(tmp_path / "result")
    loaded = rel.load(tmp_path / "result")
    assert str(loaded) == str(result)
    with pytest.raises(TypeError, match="for_problem"):
        loaded.surrogate(near)
    np.testing.assert_array_equal(
        loaded.surrogate.for_problem(rel.Problem(margin, LOADED))(near), mean
    )


@methods("local", "gpss", "kriging")
def test_a_crash_and_a_spent_budget_resume_from_the_journal(method, tmp_path):
    seen, limit = [], 9

    def fragile(x):
        if len(seen) == limit:
            raise RuntimeError("licence lost")
        seen.append(x["R"])
        return margin(x)

    problem = rel.Problem(rel.BlackBox(fragile, journal=tmp_path / "calls"), LOADED)
    with pytest.raises(RuntimeError, match="licence lost"):
        method(KEY, problem)
    limit, whole = None, loaded_run(method)
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        short = method(KEY, problem, max_calls=whole.n_calls * 3 // 4)
    assert len(seen) == short.n_calls == whole.n_calls * 3 // 4
    assert method(KEY, problem).pf == whole.pf
    assert len(seen) == whole.n_calls


@every_method
def test_earlier_evaluations_are_used_and_not_repeated(method):
    first, seen = loaded_run(method), []
    problem = rel.Problem(rel.BlackBox(lambda x: seen.append(x["R"]) or margin(x)), LOADED)
    second = method(jax.random.key(1), problem, evaluations=first.design)
    assert_finds(second, LOADED_PF)
    assert len(seen) == second.n_calls < first.n_calls
    np.testing.assert_array_equal(second.design.values[: first.n_calls], first.design.values)


@methods("local", "kriging", "assis")
def test_points_reach_an_executor_in_batches_and_a_bar_counts_them(method, capsys):
    sizes = []

    def vectorized(x):
        sizes.append(len(x["R"]))
        return margin(x)

    with ThreadPoolExecutor(2) as executor:
        box = rel.BlackBox(vectorized, vectorized=True, executor=executor, batch_size=1000)
        options = {} if method is METHODS["sser"] else {"batch_size": 4}
        result = method(KEY, rel.Problem(box, LOADED), progress=True, **options)
    assert sum(sizes) == result.n_calls
    assert np.median(np.repeat(sizes, sizes)[sizes[0] :]) >= 4
    assert f"{result.n_calls}call" in capsys.readouterr().err


@every_method
@pytest.mark.parametrize("max_calls", [1, 50])
def test_a_model_that_never_settles_keeps_to_its_budget(method, max_calls):
    seen = []
    step = recording(lambda u: jnp.where(u[0] + u[1] > 2, -1.0, 1.0), seen)
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        result = method(KEY, rel.Problem(step, PAIR), max_calls=max_calls)
    jax.effects_barrier()
    assert len(seen) == result.n_calls == max_calls
    assert result.interval()[0] <= tail(2**0.5) <= result.interval()[1]


@methods("local", "kriging")
@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (lambda u: -1e20 if u[0] > 2.5 else 2.5 - u[0], tail(2.5)),
        (lambda u: max(2.5 - u[0], 0), tail(2.5)),
        (lambda u: np.inf if u[1] > 0 else 2.5 - u[0], tail(2.5) / 2),
    ],
    ids=["sentinel", "plateau at zero", "infinity"],
)
def test_a_jump_gives_the_right_answer_or_a_status(method, g, truth):
    with quietly():
        budget = {METHODS["local"]: None, METHODS["sser"]: 128}.get(method, 64)
        result = method(KEY, rel.Problem(rel.BlackBox(g), PAIR), max_calls=budget)
    if result.ok:
        assert_finds(result, truth)
    else:
        assert result.status in (rel.Status.ROUGH_MODEL, rel.Status.MAX_CALLS)


@methods("local", "kriging")
def test_impossible_failure_ends_with_a_bound(method):
    problem = rel.Problem(rel.BlackBox(lambda x: 2 - x[0]), rel.Uniform(0, 1, shape=2))
    with pytest.warns(rel.ReliabilityWarning, match="no estimate"):
        result = method(KEY, problem, max_levels=5)
    assert np.isnan(result.pf)
    assert result.interval()[0] == 0 < result.interval()[1] < 0.2


@pytest.mark.parametrize("on_nan", ["warn", "safe"])
def test_nan_is_counted_and_means_what_the_problem_says(on_nan):
    g = rel.BlackBox(lambda u: np.nan if u[1] > 2 else 2 - u[0])
    with quietly():
        result = rel.local_subset_simulation(KEY, rel.Problem(g, PAIR, on_nan=on_nan))
    assert result.status == (rel.Status.MODEL_NAN if on_nan == "warn" else rel.Status.OK)
    assert result.n_nan == np.isnan(result.design.values).sum() > 0
    assert_finds(result, tail(2) * (1 - tail(2)) + tail(2) * (on_nan == "warn"), 0.25)


def test_a_system_of_compiled_and_black_box_parts_with_earlier_evaluations():
    system = rel.Series({"a": lambda u: 3 - u[0], "b": rel.BlackBox(lambda u: 3 - u[1])})
    earlier = np.array([[3.5, 0.0], [0.0, 1.0]])
    result = METHODS["kriging"](KEY, rel.Problem(system, PAIR), evaluations=(earlier, 3 - earlier))
    assert_finds(result, 1 - (1 - tail(3)) ** 2)
    np.testing.assert_allclose(result.design.values, 3 - result.design.x.max(axis=1))


@every_method
def test_a_second_run_compiles_nothing_and_leaves_the_precision_alone(method):
    loaded_run(method)
    with compilations() as compiled:
        result = method(jax.random.key(2), rel.Problem(rel.BlackBox(margin), LOADED))
    assert compiled == []
    assert result.design.values.dtype == np.float64
    assert jnp.zeros(()).dtype == np.float32


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("kriging", {"covariance": "matern"}, "Did you mean"),
        ("kriging", {"target_cov": 0}, "target_cov"),
        ("gpss", {"variance_floor": -1}, "variance_floor"),
        ("gpss", {"max_calls": 0}, "max_calls"),
        ("gpss", {"p0": 1.5}, "p0"),
        ("assis", {"variant": "w"}, "variant"),
        ("assis", {"weight_cov": 0}, "weight_cov"),
        ("sser", {"max_interaction": 5}, "max_interaction"),
        ("sser", {"q_norm": 1.5}, "q_norm"),
        ("local", {"n_neighbours": 2}, "n_neighbours"),
        ("local", {"n_initial": 2000}, "n_initial"),
        ("local", {"evaluations": "calls.sqlite"}, "read_journal"),
        ("local", {"evaluations": ({"R": [5.0]}, [1.0])}, "'S'"),
        ("local", {"evaluations": ({"R": [5.0], "S": [3.0]}, [1.0, 2.0])}, "one value for each"),
        ("local", {"evaluations": ({"R": [-5.0], "S": [3.0]}, [1.0])}, "'R'.*outside"),
    ],
)
def test_a_bad_option_is_named_before_any_call(method, options, message):
    problem = rel.Problem(rel.BlackBox(lambda _: pytest.fail("called")), LOADED)
    with pytest.raises((TypeError, ValueError), match=message):
        METHODS[method](KEY, problem, **options)


def test_tracing_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"rel\.replicate"):
        jax.jit(lambda key: rel.gpss(key, rel.Problem(margin, LOADED)))(KEY)
