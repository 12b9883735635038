import contextlib
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
import models
from helpers import KEY, U
from jaxrel.model import journal_format

INPUTS = {"b": rel.Normal(0, 0.1), "limit": 3.0, "a": U}
SAMPLES = Path(__file__).parent / "samples"


def run(model, journal, inputs=INPUTS, **dependence):
    problem = rel.Problem(rel.BlackBox(model, journal=journal), inputs, **dependence)
    return rel.subset_simulation(KEY, problem, n_samples=200)


def counting(seen, crash_at=None, error=None):
    def model(x):
        seen.append(x["a"])
        if len(seen) == crash_at:
            raise error
        return models.margin(x)

    return model


def test_a_crash_keeps_the_finished_calls_and_a_resume_repeats_none(tmp_path):
    path, error = tmp_path / "it's; #1.sqlite", ArithmeticError("diverged")
    before, after, again = [], [], []
    with pytest.raises(ArithmeticError) as caught:
        run(counting(before, 30, error), path)
    assert caught.value is error
    assert error.jaxrel_point["a"] == before[-1]
    assert f"'a': {float(before[-1])!r}" in error.__notes__[0]
    x, values = rel.read_journal(path)
    assert (list(x), x["a"].tolist()) == (["b", "a"], before[:29])
    np.testing.assert_array_equal(values, 3 - x["a"] - x["b"])

    resumed, unbroken = run(counting(after), path), run(models.margin, None)
    assert set(after) & set(before) == {before[-1]}
    assert len(after) + 29 == resumed.n_calls
    assert str(resumed) == str(unbroken) == str(run(counting(again), path))
    assert again == []


def test_nan_and_infinity_are_stored_as_they_are(tmp_path):
    def model(x):
        return np.nan if x["a"] > 1 else np.inf

    for fn in (model, lambda x: 1 / 0):
        with pytest.warns(rel.ReliabilityWarning):
            result = run(fn, tmp_path / "j")
    values = rel.read_journal(tmp_path / "j").values
    assert np.isnan(values).sum() == result.n_nan == 200 - np.isposinf(values).sum()


@pytest.mark.parametrize(
    ("changes", "dependence", "words"),
    [
        ({"limit": 3.0000001}, {}, "'limit' was 3.0 and is now 3.0000001"),
        ({"b": rel.Normal(0, 0.101)}, {}, "input 'b' has another distribution"),
        ({"c": U}, {}, "random inputs are"),
        ({"c": 1.0}, {}, "'c' was absent"),
        ({}, {"correlation": {("a", "b"): 0.1}}, "input 'a' .* depends on the others"),
    ],
)
def test_a_problem_with_other_inputs_is_refused(tmp_path, changes, dependence, words):
    path, seen = shutil.copy(SAMPLES / "journal-v1.sqlite", tmp_path), []
    with pytest.raises(ValueError, match=f"other inputs.*{words}"):
        run(counting(seen), path, INPUTS | changes, **dependence)
    assert seen == []
    assert len(rel.read_journal(path).values) == 29


def test_the_sample_of_format_1_opens_whole_and_can_be_continued(tmp_path):
    path = shutil.copy(SAMPLES / "journal-v1.sqlite", tmp_path)
    x, values = rel.read_journal(path)
    assert len(values) == 29
    np.testing.assert_array_equal(values, 3 - x["a"] - x["b"])
    assert run(models.margin, path).ok
    np.testing.assert_array_equal(rel.read_journal(path).values[:29], values)
    with contextlib.closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (2,)


def test_a_migration_that_fails_leaves_format_1_whole(tmp_path, monkeypatch):
    path = shutil.copy(SAMPLES / "journal-v1.sqlite", tmp_path)
    monkeypatch.setattr(journal_format, "insert", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(models.margin, path)
    assert Path(path).read_bytes() == (SAMPLES / "journal-v1.sqlite").read_bytes()


def test_the_sample_of_format_2_opens_whole_and_serves_only_its_version(tmp_path):
    path = shutil.copy(SAMPLES / "journal-v2.sqlite", tmp_path)
    x, values = rel.read_journal(path)
    assert len(values) == 30
    np.testing.assert_array_equal(values, np.where(x["a"] > 1, np.nan, 3 - x["a"] - x["b"]))

    def resumed(version):
        box = rel.BlackBox(models.margin, journal=path, version=version, on_error="nan")
        return rel.subset_simulation(KEY, rel.Problem(box, INPUTS, on_nan="safe"), n_samples=200)

    for version in ("mesh 3", 2, None):
        with pytest.raises(ValueError, match=f"version='mesh 2', not {version!r}"):
            resumed(version)
    assert resumed("mesh 2").ok
    np.testing.assert_array_equal(rel.read_journal(path).values[:30], values)


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as file:
        file.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_text("my notes\n" * 100), "not a jaxrel journal"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: execute(path, "PRAGMA application_id = 0"), "not a jaxrel journal"),
        (lambda path: execute(path, "PRAGMA user_version = 99"), "Upgrade jaxrel"),
    ],
    ids=["text", "cut short", "another database", "newer"],
)
def test_a_file_that_is_not_ours_is_explained_and_left_alone(tmp_path, spoil, words):
    path = Path(shutil.copy(SAMPLES / "journal-v1.sqlite", tmp_path))
    spoil(path)
    content = path.read_bytes()
    for use in (rel.read_journal, lambda path: run(models.margin, path)):
        with pytest.raises(ValueError, match=words):
            use(path)
    assert path.read_bytes() == content


def test_reading_a_missing_journal_makes_no_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        rel.read_journal(tmp_path / "j")
    assert list(tmp_path.iterdir()) == []


KILLED_RUN = """
import sys
from concurrent.futures import ThreadPoolExecutor
import jax, jaxrel as rel, models
box = rel.BlackBox(models.slow_and_logged, executor=ThreadPoolExecutor(3), journal=sys.argv[1])
inputs = {"b": rel.Normal(0, 0.1), "limit": 3.0, "a": rel.Normal(0, 1)}
rel.subset_simulation(jax.random.key(0), rel.Problem(box, inputs), n_samples=200)
"""


def test_sigkill_loses_only_the_calls_in_flight(tmp_path):
    path, log = tmp_path / "j.sqlite", tmp_path / "log"
    log.touch()
    environment = os.environ | {"CALL_LOG": str(log), "PYTHONPATH": os.pathsep.join(sys.path)}
    unbroken, moments = run(models.margin, None), random.Random(0)
    for stop in sorted(moments.sample(range(20, 450, 40), 3)):
        n_lost = len(log.read_text().split()) - (
            len(rel.read_journal(path).values) if path.exists() else 0
        )
        with subprocess.Popen([sys.executable, "-c", KILLED_RUN, path], env=environment) as process:
            while len(log.read_text().split()) < stop and process.poll() is None:
                time.sleep(0.002)
            time.sleep(moments.uniform(0, 0.005))
            process.kill()
        assert process.returncode != 0
        started, stored = log.read_text().split(), rel.read_journal(path).x["a"]
        assert len(started) >= stop
        assert len(started) - len(stored) - n_lost <= 2 * 3

    remaining = []
    assert str(run(counting(remaining), path)) == str(unbroken)
    assert len(remaining) + len(stored) == unbroken.n_calls
