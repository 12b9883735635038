import math
import multiprocessing
import os
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
import models
from helpers import KEY, U, assert_mean_is, compilations, tail

INPUTS = {"b": rel.Uniform(0, 1e-9), "limit": 3.0, "a": U}


def run(box, **options):
    return rel.subset_simulation(KEY, rel.Problem(box, INPUTS), n_samples=205, **options)


@pytest.fixture(scope="module")
def expected():
    return run(rel.BlackBox(models.margin))


def test_it_sees_float64_numpy_points_once_each_in_the_callers_thread():
    seen = []

    def model(x):
        seen.append(dict(x))
        assert threading.current_thread() is caller
        assert not jax.config.jax_enable_x64
        return models.margin(x)

    caller = threading.current_thread()
    result = run(rel.BlackBox(model))
    assert result.n_calls == len(seen) == len({x["a"] for x in seen}) > 500
    assert {tuple((name, type(value)) for name, value in x.items()) for x in seen} == {
        (("b", np.float64), ("limit", np.float64), ("a", np.float64))
    }
    assert np.mean([x["b"] != np.float32(x["b"]) for x in seen]) > 0.99
    assert set(result.failure_samples["a"]) <= {x["a"] for x in seen}
    assert not jax.config.jax_enable_x64


def test_it_agrees_with_the_compiled_model(float64):
    boxed, compiled = (
        rel.subset_simulation(KEY, rel.Problem(g, U), n_samples=100)
        for g in (rel.BlackBox(lambda u: 2.5 - u), lambda u: 2.5 - u)
    )
    assert str(boxed) == str(compiled)


def test_another_black_box_needs_no_compilation(expected):
    with compilations() as compiled:
        assert run(rel.BlackBox(lambda x: models.margin(x))).pf == expected.pf
    assert compiled == []


def test_vectorized_gets_whole_batches(expected):
    sizes = []

    def model(x):
        sizes.append(len(x["a"]))
        margins = models.margin(x)
        x["a"][:] = 0  # Its own copy.
        return margins

    assert run(rel.BlackBox(model, vectorized=True)).pf == expected.pf
    assert (sizes[:2], sum(sizes)) == ([205, 20], expected.n_calls)
    sizes.clear()
    assert run(rel.BlackBox(model, vectorized=True, batch_size=7)).pf == expected.pf
    assert max(sizes) == 7


def test_a_black_box_may_use_jax_itself(expected):
    result = run(rel.BlackBox(lambda x: jnp.float32(3) - jnp.asarray(x["a"]), vectorized=True))
    assert result.pf == pytest.approx(expected.pf, rel=1e-5)


def test_discrete_inputs_are_never_evaluated_twice():
    seen = []

    def model(x):
        seen.append(tuple(x))
        return 8 - x.sum()

    problem = rel.Problem(rel.BlackBox(model), [stats.poisson(2), 1.0, stats.poisson(2)])
    result = rel.monte_carlo(KEY, problem, n_samples=10_007)
    assert result.n_calls == len(seen) == len(set(seen)) < 150
    low, high = result.interval(0.999)
    assert low < stats.poisson(4).sf(6) < high < 1.3 * low


@pytest.mark.thorough
def test_replicate_with_correlated_inputs():
    inputs = {"a": U, "b": U, "limit": 5.0}
    problem = rel.Problem(
        rel.BlackBox(models.margin, vectorized=True), inputs, correlation={("a", "b"): 0.5}
    )
    study = rel.replicate(KEY, rel.subset_simulation, problem, n_runs=100, n_samples=1000)
    assert_mean_is(study.runs.pf, tail(5 / 3**0.5), resolution=0.03)
    assert study.interval(0.999)[0] < tail(5 / 3**0.5) < study.interval(0.999)[1]


def test_init_and_step():
    seen = []
    sampler = rel.SubsetSampler(
        rel.Problem(rel.BlackBox(lambda u: seen.append(u) or 2 - u), U), n_samples=100
    )
    state, _ = sampler.init(KEY)
    state, samples = sampler.step(jax.random.key(1), state)
    np.testing.assert_array_equal(samples.values, 2 - samples.points[:, 0])
    assert sampler.result(state).n_calls == len(seen) == 190


def test_a_distribution_that_a_float32_trace_closed_over_still_serves():
    shared = rel.Normal(0.0, 1.0)

    def pf(g):
        return rel.monte_carlo(KEY, rel.Problem(g, shared), n_samples=100).pf

    compiled = jax.jit(lambda limit: pf(lambda u: limit - u))
    assert float(compiled(1.0)) == pytest.approx(pf(rel.BlackBox(lambda u: 1 - u)))


def test_nan_is_counted_and_reported():
    with pytest.warns(rel.ReliabilityWarning, match="NaN"):
        result = run(rel.BlackBox(lambda x: math.nan if x["a"] > 1 else 1))
    assert result.status == rel.Status.MODEL_NAN
    assert result.n_nan == round(205 * result.pf)


def test_a_bar_counts_calls(capsys, expected):
    run(rel.BlackBox(models.margin), progress=True)
    assert f"{expected.n_calls}call" in capsys.readouterr().err


class Lockstep(Executor):
    """Runs nothing until a batch of the expected size is in, and then backwards."""

    def __init__(self):
        self.waiting, self.size = [], 205

    def submit(self, fn, argument):
        self.waiting.append((future := Future(), argument))
        if len(self.waiting) == self.size:
            while self.waiting:
                each, x = self.waiting.pop()
                each.set_result(fn(x))
            self.size = 20
        return future


def test_whole_batches_reach_the_executor_and_order_does_not_matter(expected):
    assert run(rel.BlackBox(models.margin, executor=Lockstep())).pf == expected.pf


@pytest.fixture(params=["processes", pytest.param("dask", marks=pytest.mark.thorough)])
def remote_executor(request):
    if request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            yield executor
        return
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **settings) as cluster, Client(cluster) as client:
        with pytest.raises(TypeError, match="get_executor"):
            rel.BlackBox(models.margin, executor=client)
        yield client.get_executor()


def test_other_processes_give_the_same_result_and_their_own_errors(remote_executor, expected):
    for vectorized in (False, True):
        result = run(rel.BlackBox(models.margin, vectorized, remote_executor))
        assert (result.pf, result.n_calls) == (expected.pf, expected.n_calls)
    with pytest.raises(OverflowError, match="in process") as caught:
        run(rel.BlackBox(models.breaks_above_two, executor=remote_executor))
    assert str(caught.value) != f"in process {os.getpid()}"
    assert caught.value.jaxrel_point["a"] > 2


@pytest.mark.thorough
def test_calls_under_way_at_an_error_are_finished_and_kept(tmp_path):
    finished, all_started = [], threading.Barrier(4)

    def model(x):
        if not finished and all_started.wait(10) == 0:
            raise ZeroDivisionError
        time.sleep(0.2)
        finished.append(x["a"])
        return 1.0

    with ThreadPoolExecutor(4) as executor, pytest.raises(ZeroDivisionError):
        run(rel.BlackBox(model, executor=executor, journal=tmp_path / "j"))
    assert 3 <= len(finished) < 50
    assert sorted(rel.read_journal(tmp_path / "j").x["a"]) == sorted(finished)


def test_ctrl_c_inside_the_model_leaves_nothing_running(expected):
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(rel.BlackBox(interrupted))
    for thread in threading.enumerate():
        if thread.name == "jaxrel-loop":
            thread.join(30)
            assert not thread.is_alive()
    assert run(rel.BlackBox(models.margin)).pf == expected.pf


@pytest.mark.parametrize(
    ("box", "words"),
    [
        (rel.BlackBox(lambda x: x["a"] > 0), "boolean"),
        (rel.BlackBox(lambda x: None), "NoneType"),
        (rel.BlackBox(lambda x: "1.0"), "str"),
        (rel.BlackBox(lambda x: [1.0, 2.0]), r"shape \(2,\)"),
        (rel.BlackBox(lambda x: 1.0, vectorized=True), "205 points"),
    ],
)
def test_a_wrong_return_value_is_explained(box, words):
    with pytest.raises((TypeError, ValueError), match=f"must return one real number.*{words}"):
        run(box)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jax.jit(lambda: run(rel.BlackBox(models.margin)))(), "cannot run under"),
        (lambda: rel.BlackBox(3), "fn must be"),
        (lambda: rel.BlackBox(sum, executor=8), "executor"),
        (lambda: rel.BlackBox(sum, journal="no/such/folder/j"), "does not exist"),
        (lambda: rel.BlackBox(sum, batch_size=5), "vectorized=True"),
    ],
)
def test_misuse_is_explained(call, words):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=words):
        call()
