"""A user's subclass of `MethodResult`: pooled, checkpointed, saved and loaded."""

import dataclasses
import json
import subprocess
import sys
import zipfile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import jaxrel as rel
from helpers import KEY, tail, tail_problem
from jaxrel.results.method_result import MethodResult
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.run import run
from test_storage import SAMPLES, assert_identical


class CountingResult(MethodResult):
    calls: Array  # Every result stores a count of this name too.
    extremes: dict[str, Array]


class Counting(Method):
    def init(self, model):
        return jnp.zeros(1000)

    def step(self, model, key, index, state):
        points = jax.random.normal(key, (len(state), model.dimension))
        values = model.evaluate(points).values
        return values, Samples(points, values)

    def is_done(self, model, state):
        return jnp.bool_(True)

    def result(self, model, state):
        pf = jnp.mean(state <= 0, dtype=float)
        return CountingResult(
            log_pf=jnp.log(pf),
            cov=jnp.sqrt((1 - pf) / (len(state) * pf)),
            calls=jnp.int32(7),
            extremes={"low": state.min(), "high": state.max()},
        )


def counting(key, problem):
    return run(key, Counting(), problem)


def result_of(kind, **fields):
    return jax.tree.map(jnp.asarray, kind(log_pf=np.float32(-5), cov=np.float32(0.1), **fields))


def reloaded(result, folder):
    result.save(folder / "result")
    return rel.load(folder / "result")


def test_it_pools_and_resumes_and_comes_back_as_its_class(tmp_path):
    problem = tail_problem(1.5)
    whole = rel.replicate(KEY, counting, problem, n_runs=6)
    for n_runs in (3, 6):
        study = rel.replicate(KEY, counting, problem, n_runs=n_runs, checkpoint=tmp_path / "runs")
    assert jax.tree.structure(study) == jax.tree.structure(whole)
    np.testing.assert_allclose(study.runs.extremes["low"], whole.runs.extremes["low"], rtol=1e-5)
    assert study.pf == pytest.approx(tail(1.5), rel=0.2)
    assert (study.n_calls, study.runs.calls[0], study.runs.failure_samples) == (6000, 7, None)
    assert_identical(reloaded(study, tmp_path), study)


def test_it_opens_whole_in_a_process_without_its_class(tmp_path):
    result = counting(KEY, tail_problem(1.5))
    result.save(tmp_path / "result")
    script = (
        "import sys, jaxrel as rel; result = rel.load('result'); result.save('again'); "
        f"assert {__name__!r} not in sys.modules; print(result)"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert shown.strip() == str(result)
    assert_identical(rel.load(tmp_path / "again"), result)


def test_the_sample_opens_whole():
    study = rel.load(SAMPLES / "own-class-v2.jaxrel")
    expected = json.loads((SAMPLES / "expected-own-class-v2.json").read_text())
    assert type(study.runs).__name__ == "CountingResult"
    assert type(study.runs) is not CountingResult
    found = {
        "interval": study.interval(),
        "run_intervals": study.runs.interval(),
        "n_calls": study.n_calls,
        "calls": study.runs.calls,
        "low": study.runs.extremes["low"],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(np.array(found[name], float), value, rtol=1e-5)


def test_it_does_not_displace_a_class_of_the_same_name(tmp_path):
    class SubsetResult(MethodResult):
        depth: Array

    assert type(reloaded(result_of(SubsetResult, depth=3), tmp_path)) is SubsetResult
    assert type(rel.load(SAMPLES / "subset-v1.jaxrel")) is rel.SubsetResult


def defined(*names):
    """As when a notebook's cell is run again."""
    namespace = {"__module__": "notebook", "__annotations__": dict.fromkeys(names, Array)}
    return type("Edited", (MethodResult,), namespace)


def test_it_may_be_defined_again(tmp_path):
    first = result_of(defined("a"), a=1)
    latest = defined("a")
    defined("b")
    loaded = reloaded(first, tmp_path)
    assert (type(loaded), loaded.a) == (latest, 1)


def test_a_study_joins_runs_whose_class_was_defined_again():
    problem = rel.Problem(rel.BlackBox(lambda u: u), rel.Normal(0.0, 1.0))
    study = rel.replicate(KEY, lambda *_: result_of(defined("a"), a=1), problem, n_runs=2)
    assert study.runs.a.tolist() == [1, 1]
    results = iter([result_of(defined("a"), a=1), result_of(defined("b"), b=1)])
    with pytest.raises(ValueError, match="differ in their fields"):
        rel.replicate(KEY, lambda *_: next(results), problem, n_runs=2)


def test_containers_keep_their_types(tmp_path):
    result = result_of(defined("a", "_b"), a=[1, (2.0, None)], _b={3: {"x": True}})
    assert_identical(reloaded(result, tmp_path), result)


class Pair(NamedTuple):
    first: float
    second: float


@pytest.mark.parametrize("value", ["text", Pair(1.0, 2.0), {(1, 2): 3.0}, np.array(["text"])])
def test_a_field_that_cannot_be_stored_is_named(value, tmp_path):
    result = dataclasses.replace(result_of(defined("a"), a=1), a=value)
    with pytest.raises(TypeError, match=r"result\.a cannot be stored"):
        result.save(tmp_path / "result")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["beta", "interval", "n_calls"])
def test_a_field_may_not_hide_what_every_result_has(name):
    with pytest.raises(TypeError, match=f"{name}.*another name"):
        defined(name)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"extremes"', b'"a=1"'),
        (b'"extremes"', b'"__class__"'),
        (b'"extremes"', b'"interval"'),
        (b'"extremes"', b'"log_pf"'),
        (b'"__main__"', b'"jaxrel.results.subset"'),
    ],
)
def test_a_stored_class_that_could_not_have_been_defined_is_damage(old, new, tmp_path):
    path = tmp_path / "result"
    with (
        zipfile.ZipFile(SAMPLES / "own-class-v2.jaxrel") as intact,
        zipfile.ZipFile(path, "w") as spoiled,
    ):
        for name in intact.namelist():
            spoiled.writestr(name, intact.read(name).replace(old, new))
    with pytest.raises(ValueError, match="damaged"):
        rel.load(path)


def test_the_score_function_asks_for_failure_samples():
    with pytest.raises(ValueError, match="failure_samples"):
        rel.sensitivities(KEY, tail_problem(1.5), method=counting, estimator="score", n_runs=6)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"log_pf": np.log(1e-3), "cov": 0.1}, (8.265e-4, 1.222e-3)),
        ({"log_pf": np.log(1e-3), "cov": np.inf}, (0, 1)),
        ({"log_pf": np.nan, "cov": np.inf, "log_upper_bound": np.log(1e-4)}, (0, 1e-4)),
        ({"log_pf": np.nan, "cov": np.inf, "log_upper_bound": -9.0, "status": 7}, (0, 1)),
    ],
    ids=["an estimate", "an unknown error", "a bound", "an invalid parameter"],
)
def test_the_cases_of_its_interval(fields, expected):
    result = jax.tree.map(jnp.asarray, MethodResult(**fields))
    for interval in (MethodResult.interval, jax.jit(MethodResult.interval)):
        np.testing.assert_allclose(interval(result), expected, rtol=1e-3)
