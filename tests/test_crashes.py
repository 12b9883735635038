"""Black boxes that raise, hang or kill their worker, and executors that remember."""

import collections
import json
import math
import multiprocessing
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
import models
from helpers import KEY, U

INPUTS = {"b": rel.Uniform(0, 1e-9), "limit": 1.0, "a": U}
N = 200


def run(fn, on_nan="safe", **settings):
    problem = rel.Problem(rel.BlackBox(fn, **settings), INPUTS, on_nan=on_nan)
    return rel.monte_carlo(KEY, problem, n_samples=N)


@pytest.fixture(scope="module")
def points():
    """The value of `a` in each call."""
    seen = []
    run(lambda x: seen.append(x["a"]) or models.margin(x))
    assert sum(a > 2 for a in seen) > 1
    return np.array(seen)


@pytest.fixture(params=["no executor", "threads"])
def executor(request):
    with ThreadPoolExecutor(3) as threads:
        yield threads if request.param == "threads" else None


def assert_only_the_calls_above_two_are_nan(result, points):
    assert (result.n_calls, result.n_nan) == (N, np.sum(points > 2))
    assert result.n_failures == np.sum((points >= 1) & (points <= 2))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("error", [RuntimeError("diverged"), SystemExit("diverged")], ids=repr)
def test_an_error_is_recorded_as_nan_and_a_resumed_run_does_not_meet_it(
    tmp_path, caplog, points, executor, vectorized, error
):
    seen = []

    def model(x):
        seen.extend(np.ravel(x["a"]))
        if np.any(x["a"] > 2):
            raise error
        return models.margin(x)

    settings = {"vectorized": vectorized, "executor": executor, "journal": tmp_path / "j"}
    for words in ("The model raised", "replayed"):
        seen.clear()
        caplog.clear()
        assert_only_the_calls_above_two_are_nan(run(model, on_error="nan", **settings), points)
        (message,) = caplog.messages
        assert words in message
        assert "diverged" in message
        assert "np.float" not in message
    assert seen == []
    x, values = rel.read_journal(tmp_path / "j")
    np.testing.assert_array_equal(np.isnan(values), x["a"] > 2)

    mended = run(lambda x: seen.extend(np.ravel(x["a"])) or models.margin(x), **settings)
    assert sorted(seen) == sorted(points[points > 2])
    assert (mended.n_nan, mended.n_failures) == (0, np.sum(points >= 1))
    assert np.isfinite(rel.read_journal(tmp_path / "j").values).sum() == N


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("failure", ["exception", "nan"])
def test_retries_get_past_a_passing_failure(points, executor, vectorized, failure):
    attempts = collections.Counter()

    def model(x):
        attempts.update(np.ravel(x["a"]))
        is_early = np.vectorize(lambda a: a > 2 and attempts[a] < 3)(x["a"])
        if failure == "exception" and is_early.any():
            raise ConnectionError("no licence")
        return np.where(is_early, np.nan, models.margin(x))

    result = run(model, vectorized=vectorized, executor=executor, retries=2)
    assert (result.n_calls, result.n_nan, result.n_failures) == (N, 0, np.sum(points >= 1))
    if not vectorized or failure == "nan":
        assert attempts.total() == N + 2 * np.sum(points > 2)


def test_an_error_that_outlasts_the_retries_reaches_the_user(executor):
    seen = []
    with pytest.raises(OverflowError) as caught:
        run(
            lambda x: seen.append(x["a"]) or models.breaks_above_two(x),
            executor=executor,
            retries=2,
        )
    assert seen.count(caught.value.jaxrel_point["a"]) == 3


def test_a_wrong_kind_of_output_is_never_taken_for_a_crash():
    with pytest.raises(TypeError, match="boolean"):
        run(lambda x: x["a"] > 0, on_error="nan", retries=1)


def test_a_call_that_hangs_is_stopped(points, executor):
    result = run(models.hangs_above_two, executor=executor, timeout=0.5, on_error="nan")
    assert_only_the_calls_above_two_are_nan(result, points)
    with pytest.raises(TimeoutError, match=r"timeout=0\.5") as caught:
        run(models.hangs_above_two, executor=executor, timeout=0.5)
    assert caught.value.jaxrel_point["a"] > 2
    for thread in threading.enumerate():
        if thread.name == "jaxrel-call":
            thread.join(30)
            assert not thread.is_alive()


def test_a_time_limit_keeps_the_users_precision(precision):
    seen = set()
    run(lambda x: seen.add(jnp.zeros(()).dtype.name) or models.margin(x), timeout=60)
    assert seen == {precision}


@pytest.mark.thorough
def test_a_time_limit_in_other_processes_does_not_count_their_start(points):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        result = run(models.hangs_above_two, executor=executor, timeout=0.5, on_error="nan")
    assert_only_the_calls_above_two_are_nan(result, points)


@pytest.mark.parametrize(
    "settings",
    [
        {"retries": -1},
        {"on_error": "skip"},
        {"timeout": 0},
        {"version": [1]},
        {"version": math.nan},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(settings))} must"):
        rel.BlackBox(models.margin, **settings)


DYING_RUN = """
import json, multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import jax, numpy, jaxrel as rel, models
pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
box = rel.BlackBox(getattr(models, sys.argv[1]), executor=pool)
inputs = {"b": rel.Uniform(0, 1e-9), "limit": 1.0, "a": rel.Normal(0.0, 1.0)}
try:
    rel.monte_carlo(jax.random.key(0), rel.Problem(box, inputs, on_nan="safe"), n_samples=200)
except Exception as error:
    print(json.dumps([error.__notes__[0], numpy.ravel(error.jaxrel_point["a"]).tolist()]))
"""


def outcome_of_dying_run(model, points):
    """Python must also exit, and without a complaint from the pool's thread."""
    environment = {"PYTHONPATH": os.pathsep.join(sys.path), "FIRST_POINT": str(points[0])}
    done = subprocess.run(
        [sys.executable, "-c", DYING_RUN, model],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


def test_the_points_in_flight_are_named_when_a_worker_dies(points):
    note, suspects = outcome_of_dying_run("dies_above_two", points)
    assert "A worker died" in note
    assert len(suspects) <= 2
    assert max(suspects) > 2
    assert repr(max(suspects)) in note


def test_a_worker_may_die_after_the_other_calls_were_cancelled(points):
    assert outcome_of_dying_run("breaks_then_dies", points)[1] == [points[0]]


class Forwarding(Executor):
    def __init__(self, inner):
        self.inner = inner

    def submit(self, fn, argument):
        return self.inner.submit(fn, argument)


@pytest.mark.thorough
def test_dask_replays_neither_values_nor_errors(tmp_path, monkeypatch, points):
    from distributed import Client

    limit = tmp_path / "limit"
    monkeypatch.setenv("LIMIT_FILE", str(limit))
    settings = {
        "processes": False,
        "protocol": "tcp://",
        "n_workers": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with Client(**settings) as client:
        # A notebook's traceback keeps Dask's futures alive, as this does.
        kept = []
        submit = client.submit
        client.submit = lambda *args, **given: kept.append(submit(*args, **given)) or kept[-1]
        for executor in (client.get_executor(), Forwarding(client.get_executor(pure=True))):
            limit.write_text("not a number")
            with pytest.raises(ValueError, match="not a number"):
                run(models.limit_from_file, executor=executor)
            for value in (1, 2):
                limit.write_text(str(value))
                result = run(models.limit_from_file, executor=executor)
                assert result.n_failures == np.sum(points >= value)


def test_every_wait_has_a_time_limit_so_that_ctrl_c_works_on_windows(monkeypatch):
    untimed = []
    caller = threading.current_thread()
    join = threading.Thread.join

    def note(timeout):
        if timeout is None and threading.current_thread() is caller:
            untimed.append(sys._getframe(2).f_code.co_name)

    class SampleRecorder(queue.SimpleQueue):
        def get(self, block=True, timeout=None):
            note(timeout)
            return super().get(block, timeout)

    def slow_to_break(x):
        time.sleep(0.001)
        return models.breaks_above_two(x)

    with ThreadPoolExecutor(2) as executor, monkeypatch.context() as patch:
        patch.setattr(queue, "SimpleQueue", SampleRecorder)
        patch.setattr(threading.Thread, "join", lambda t, s=None: note(s) or join(t, s))
        for settings in ({"executor": executor}, {"timeout": 60}):
            with pytest.raises(OverflowError):
                run(slow_to_break, **settings)
    assert untimed == []


def test_a_function_that_a_pool_cannot_pickle_has_not_crashed(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        box = rel.BlackBox(lambda u: 1 - u, False, pool, tmp_path / "journal", on_error="nan")
        with pytest.raises((AttributeError, pickle.PicklingError), match="local object"):
            rel.monte_carlo(KEY, rel.Problem(box, U, on_nan="fail"), n_samples=50)
    assert len(rel.read_journal(tmp_path / "journal").values) == 0
