"""Devices, processes, checkpoints, sweeps and summaries."""

import contextlib
import functools
import json
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrel as rel
import study_process
from helpers import KEY, U, compilations, many_runs, quietly, tail, tail_problem
from jaxrel.runtime import workers
from jaxrel.studies import checkpoint, runners

SAMPLES = Path(__file__).parent / "samples"


@contextlib.contextmanager
def started(*arguments):
    command = [sys.executable, study_process.__file__, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def output_of(process):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors.decode()
    return output.decode()


def assert_same(first, second):
    for left, right in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-4, atol=1e-5)


@pytest.fixture
def new_runs(monkeypatch):
    """The numbers of the runs that are really made."""
    numbers, runs = [], runners.Compiled.runs

    def recorded(self, first, stop):
        numbers.extend(range(first, stop))
        return runs(self, first, stop)

    monkeypatch.setattr(runners.Compiled, "runs", recorded)
    return numbers


@pytest.mark.thorough
def test_results_do_not_depend_on_the_devices_or_the_cores(tmp_path, monkeypatch):
    with started("on_devices", tmp_path) as process:
        assert set(output_of(process).split()) == {"3"}
    assert_same(rel.load(tmp_path / "study"), many_runs(tail_problem(4), n_runs=41))
    monkeypatch.setattr(workers, "_count_cores", lambda: 2)
    on_cores = study_process.large_run()
    monkeypatch.setattr(workers, "_count_cores", lambda: 1)
    alone = study_process.large_run()
    assert_same(on_cores, alone)
    assert_same(rel.load(tmp_path / "large"), alone)
    assert alone.interval(0.999)[0] < tail(3.2) + 2 * tail(3.4) < alone.interval(0.999)[1]


@pytest.mark.thorough
def test_two_processes_share_a_study_and_resume_it(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with (
        started("on_machines", tmp_path, port, 0) as first,
        started("on_machines", tmp_path, port, 1) as second,
    ):
        calls = [re.search(r"calls (.*)", output_of(each))[1] for each in (first, second)]
    assert calls == ["300 500", "200 500"]
    assert not (tmp_path / "checkpoint1").exists()
    for index in (0, 1):
        assert_same(rel.load(tmp_path / f"study{index}"), many_runs(tail_problem(4), n_runs=41))
        assert_same(rel.load(tmp_path / f"own{index}"), study_process.study(3, seed=index))


@pytest.mark.thorough
def test_a_killed_study_resumes_with_nothing_lost(tmp_path, new_runs):
    with started("until_killed", tmp_path) as process:
        bar = b""
        while not (shown := re.search(rb"(\d{3,})/200000", bar)):
            more = process.stderr.read(1)
            assert more, bar
            bar += more
    with contextlib.closing(sqlite3.connect(tmp_path / "checkpoint")) as file:
        (n_stored,) = file.execute("SELECT sum(count) FROM runs").fetchone()
    assert int(shown[1]) <= n_stored < 200_000
    resumed = study_process.study(n_stored + 10, checkpoint=tmp_path / "checkpoint")
    assert new_runs == list(range(n_stored, n_stored + 10))
    assert_same(resumed, study_process.study(n_stored + 10))


def test_a_checkpoint_serves_fewer_runs_and_refuses_another_study(tmp_path, new_runs, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PART_BYTES", 5000)
    path = tmp_path / "checkpoint"
    whole, before = many_runs(tail_problem(4), n_runs=41, checkpoint=path), path.read_bytes()
    fewer = many_runs(tail_problem(4), n_runs=20, checkpoint=path)
    np.testing.assert_array_equal(fewer.runs.log_pf, whole.runs.log_pf[:20])
    other_g = rel.Problem(lambda x: x["beta"] + x["u"], tail_problem(4).inputs)
    for words, call in {
        "key": lambda: study_process.study(41, seed=1, checkpoint=path),
        "options": lambda: many_runs(tail_problem(4), p0=0.2, checkpoint=path),
        "'beta' was 4": lambda: many_runs(tail_problem(3), checkpoint=path),
        "g has other values": lambda: many_runs(other_g, checkpoint=path),
        "method": lambda: rel.replicate(KEY, rel.monte_carlo, other_g, checkpoint=path),
    }.items():
        with pytest.raises(ValueError, match=f"another study.*{words}"):
            call()
    assert (len(new_runs), path.read_bytes()) == (41, before)


def from_sample(path, n_runs=5):
    """The call that made the sample."""
    return rel.sweep(
        KEY,
        rel.monte_carlo,
        tail_problem,
        {"beta": [1, 2]},
        n_runs=n_runs,
        n_samples=1000,
        checkpoint=path,
    )


def test_the_sample_of_format_1_opens_whole(tmp_path, new_runs):
    found = from_sample(shutil.copy(SAMPLES / "checkpoint-v1.sqlite", tmp_path))
    expected = json.loads((SAMPLES / "expected-studies-v1.json").read_text())["checkpoint"]
    assert [study.runs.n_failures.tolist() for study in found.studies] == expected
    assert new_runs == []


def test_format_1_is_migrated_when_runs_are_added(tmp_path, new_runs):
    path = Path(shutil.copy(SAMPLES / "checkpoint-v1.sqlite", tmp_path))
    stored = from_sample(path)
    assert path.read_bytes() == (SAMPLES / path.name).read_bytes()
    for _ in range(2):
        for old, new in zip(stored.studies, from_sample(path, n_runs=7).studies, strict=True):
            np.testing.assert_array_equal(new.runs.n_failures[:5], old.runs.n_failures)
    assert new_runs == [5, 6, 5, 6]
    with contextlib.closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (2,)
        names = file.execute("SELECT name FROM studies UNION SELECT study FROM runs").fetchall()
    assert names == [("(beta=1.0)",), ("(beta=2.0)",)]


def test_the_sample_of_format_2_opens_whole(tmp_path):
    def problem_for(k):
        box = rel.BlackBox(lambda u: 1 / 0, vectorized=True, version="mesh 2")
        return rel.Problem(rel.Series({"solver": box, "formula": lambda u: k - u}), U)

    path = shutil.copy(SAMPLES / "checkpoint-v2.sqlite", tmp_path)
    options = {"n_runs": 2, "n_samples": 2000, "checkpoint": path}
    found = rel.sweep(KEY, rel.monte_carlo, problem_for, {"k": [1, 2]}, **options)
    assert [study.runs.n_failures.tolist() for study in found.studies] == [[317, 304], [40, 49]]


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("PRAGMA user_version = 99", "Upgrade"),
        ("PRAGMA application_id = 7", "not a jaxrel checkpoint"),
        ("UPDATE runs SET content = substr(content, 1, 900)", "damaged"),
        ("UPDATE studies SET description = substr(description, 1, 90)", "damaged"),
        ("UPDATE studies SET description = '{}'", "damaged"),
        ("UPDATE runs SET content = 'text'", "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_is_left_alone(tmp_path, statement, words):
    path = Path(shutil.copy(SAMPLES / "checkpoint-v1.sqlite", tmp_path))
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as file:
        file.execute(statement)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        from_sample(path)
    assert path.read_bytes() == before


@pytest.mark.thorough
def test_a_surrogate_study_resumes_after_its_model_crashed(tmp_path):
    seen, limits = [], [40]

    def g(u):
        if len(seen) in limits:
            raise ConnectionError
        return seen.append(u) or 2 - u[0]

    problem = rel.Problem(rel.BlackBox(g), [U, U])
    study = functools.partial(rel.replicate, KEY, rel.gpss, problem, n_runs=4, n_samples=1000)
    with pytest.raises(ConnectionError):
        study(checkpoint=tmp_path / "checkpoint")
    limits.clear()
    resumed = study(checkpoint=tmp_path / "checkpoint")
    assert len(seen) < 40 + resumed.n_calls
    np.testing.assert_array_equal(resumed.runs.design.values, study().runs.design.values)


def test_the_summary_is_that_of_all_runs():
    study = many_runs(tail_problem(4), n_runs=400)
    row, ratios = pd.DataFrame([study.summary(tail(4))]).iloc[0], study.runs.pf / tail(4)
    low, high = study.runs.interval()
    expected = {
        "bias": ratios.mean() - 1,
        "cov": ratios.std(ddof=1) / ratios.mean(),
        "relative_rmse": np.mean((ratios - 1) ** 2) ** 0.5,
        "coverage": np.mean(np.asarray((low <= tail(4)) & (tail(4) <= high))),
        "mean_calls": study.runs.n_calls.mean(),
        "reported_cov": study.runs.cov.mean(),
    }
    np.testing.assert_allclose(row[list(expected)].astype(float), [*expected.values()], atol=1e-4)
    assert np.isnan([study.summary()[name] for name in ("bias", "coverage")]).all()

    with quietly():
        cut_short = many_runs(tail_problem(3.1), n_runs=50, max_levels=3).summary(tail(3.1))
    assert (cut_short["status"], cut_short["n_runs"]) == ("RUNS_FAILED", 50)
    assert np.isnan(cut_short["bias"])
    assert cut_short["n_not_ok"] > 0


def closed_over(capacity, cov):
    return rel.Problem(lambda load: capacity - load, rel.Normal(1.0, cov=cov))


def test_a_sweep_compiles_once_even_for_values_that_g_closes_over():
    def swept(capacities):
        grid = {"capacity": capacities, "cov": np.array([0.5, 1.0])}
        return rel.sweep(KEY, rel.monte_carlo, closed_over, grid, n_runs=20, n_samples=10_000)

    first = swept([1.5, 2.0])
    with compilations() as compiled:
        second = swept([2, 2.25, 2.5])
    assert compiled == []
    assert second.studies[0].log_pf == first.studies[2].log_pf
    table = pd.DataFrame(second.summary(lambda capacity, cov: tail((capacity - 1) / cov)))
    assert list(table["parameter_cov"]) == [0.5, 1.0] * 3
    assert (table["bias"].abs() < 4 * table["bias_error"]).all()
    assert second.ok
    assert len(str(second).splitlines()) == 8


def test_a_sweep_over_shapes_takes_references_from_the_catalogue():
    linear = functools.partial(rel.problems.get, "linear")
    grid = {"d": [1, 2], "beta": [1, 30]}
    with pytest.warns(rel.ReliabilityWarning, match="NO_FAILURE"):
        found = rel.sweep(KEY, rel.monte_carlo, linear, grid, n_runs=20, n_samples=1000)
    table = pd.DataFrame(found.summary())
    np.testing.assert_allclose(table["reference"], [tail(1), tail(30)] * 2)
    assert list(table["n_not_ok"]) == [0, 20] * 2
    assert "<td" in found._repr_html_()


@pytest.mark.parametrize(
    ("problem_for", "parameters", "words"),
    [
        (tail_problem, [1, 2], "list of values for each name"),
        (tail_problem, {"beta": 3}, "'beta': 3"),
        (tail_problem, {"beta": []}, "has none"),
        (tail_problem(3), {"beta": [3]}, "problem_for must be a function"),
        (lambda beta: beta, {"beta": [3]}, "must return a rel.Problem"),
        (closed_over, {"capacity": [3], "cov": [1, -1]}, "cov must be positive"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(problem_for, parameters, words, new_runs):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.sweep(KEY, rel.monte_carlo, problem_for, parameters)
    assert new_runs == []
