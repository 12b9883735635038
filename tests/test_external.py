"""`Program`, with Python as the solver, and `Offline`."""

import csv
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from helpers import KEY, U, assert_finds, quietly, tail
from jaxrel.model.external.output import Pattern
from jaxrel.model.external.template import Template

PYTHON = [sys.executable, "-IS", "deck.py"]
INPUTS = {"u": U, "limit": 1.0}
MARGIN = "print('g =', {{limit}} - {{u}})"


def program(deck=MARGIN, **options):
    return rel.Program(PYTHON, templates={"deck.py": deck}, **{"read": "g = {value}"} | options)


def sampled(box, n_samples=20, inputs=INPUTS, **options):
    with quietly():
        return rel.monte_carlo(KEY, rel.Problem(box, inputs, **options), n_samples=n_samples)


def test_a_program_with_an_executor_and_a_journal_that_knows_its_deck(tmp_path):
    options = {"journal": tmp_path / "calls.sqlite", "folder": tmp_path / "work"}
    with ThreadPoolExecutor(2) as pool:
        sampled(program(executor=pool, timeout=60, **options))
    x, values = rel.read_journal(options["journal"])
    np.testing.assert_array_equal(values, 1 - x["u"])
    assert len(values) == 20
    assert not list(options["folder"].iterdir())
    with pytest.raises(ValueError, match="another version"):
        sampled(program(MARGIN + " # a finer mesh", **options))


def test_a_dry_run_with_files_standard_input_arguments_and_a_reader(tmp_path):
    (tmp_path / "deck.tpl").write_bytes(b"\xe9\r\n{{ P[1]:8.2f}}|{{n:d}}|{{{{x}}|{E}\r\n{{P:.2e}}")
    (tmp_path / "deck.py").write_text(
        "import os, sys; open('out', 'wb').write(sys.stdin.buffer.read()); "
        "print(sys.argv[1:], os.environ['MODE'])"
    )
    solver = rel.Program(
        [*PYTHON, "$(touch made); -n={{n:d}}"],
        templates={"in/deck": tmp_path / "deck.tpl"},
        files=[tmp_path / "deck.py"],
        stdin="in/deck",
        env={"MODE": "fast"},
        read=lambda folder: len((folder / "out").read_bytes()),
        folder=tmp_path,
    )
    call = solver.dry_run({"P": rel.Normal([10.0, 20.0], 30.0), "n": 3})
    expected = b"\xe9\r\n   20.00|3|{{x}}|{E}\r\n1.00e+01\n2.00e+01"
    assert (call.folder / "out").read_bytes() == expected
    assert (call.folder / "stdout.txt").read_text() == "['$(touch made); -n=3'] fast\n"
    assert "   20.00|3" in str(call)
    assert f"read {len(expected)}" in str(call)


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        ("exit('singular matrix at ' + str({{u}}))", "status 1.*singular matrix"),
        ("{{u}}", "stdout.txt has no match"),
        ("print('g = ******', {{u}})", r"has '\*+' where a number should be"),
    ],
)
def test_a_failed_call_is_kept_and_named(deck, words, tmp_path):
    with pytest.raises(RuntimeError, match=re.compile(words, re.S)) as caught:
        sampled(program(deck, folder=tmp_path))
    (folder,) = tmp_path.iterdir()
    assert str(folder) in str(caught.value)
    assert str(caught.value.jaxrel_point["u"]) in (folder / "deck.py").read_text()


def test_crashes_are_retried_and_then_follow_on_nan(tmp_path):
    solver = program("assert {{u}} < 1; print('g = 1')", retries=1, on_error="nan", folder=tmp_path)
    result = sampled(solver, on_nan="fail")
    assert result.n_nan == round(20 * float(result.pf)) > 0
    assert len(list(tmp_path.iterdir())) == 2 * result.n_nan


FAMILY = """\
import os, subprocess, sys, time
sleep = [sys.executable, "-IS", "-c", "import time; time.sleep(600)"]
children = [subprocess.Popen(sleep, start_new_session=x).pid for x in (False, True)]
print(os.getpid(), *children, flush=True)
time.sleep(600 + {{u}})
"""


def assert_ended(numbers):
    deadline = time.monotonic() + 20
    for number in map(int, numbers):
        while psutil.pid_exists(number) and psutil.Process(number).status() != "zombie":
            assert time.monotonic() < deadline
            time.sleep(0.01)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lists a process's environment.")
def test_a_time_out_ends_the_whole_tree(tmp_path):
    with pytest.raises(TimeoutError, match=r"timeout=2 seconds.*kept in"):
        program(FAMILY, timeout=2, folder=tmp_path)({"u": 0.0})
    numbers = next(tmp_path.glob("*/stdout.txt")).read_text().split()
    assert len(numbers) == 3
    assert_ended(numbers)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lists a process's environment.")
def test_ctrl_c_ends_the_solvers_in_threads_and_stores_no_nan_for_them(tmp_path):
    script = f"""
import signal, jax, jaxrel as rel
from concurrent.futures import ThreadPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
with ThreadPoolExecutor(1) as pool:
    solver = rel.Program({PYTHON}, templates={{"deck.py": {FAMILY!r}}}, read="{{value}}",
        folder=".", executor=pool, journal="calls.sqlite", on_error="nan")
    rel.monte_carlo(jax.random.key(0), rel.Problem(solver, {{"u": rel.Normal(0, 1)}}), n_samples=9)
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as run:
        while not (numbers := "".join(map(Path.read_text, tmp_path.glob("*/stdout.txt")))):
            assert run.poll() is None
            time.sleep(0.05)
        run.send_signal(signal.SIGINT)
        assert run.wait(60) != 0
    assert_ended(numbers.split())
    assert len(rel.read_journal(tmp_path / "calls.sqlite").values) == 0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sampled(program("\n{{limt}}")), "deck.py, line 2: {{limt}}.*Did you mean 'limit'"),
        (lambda: sampled(program("{{u}} {limit:.3f}")), "needs double braces"),
        (lambda: sampled(program("{{u.__class__}}")), "is no number among the inputs"),
        (lambda: sampled(program("{{u[3]}}")), "is no number among the inputs"),
        (lambda: sampled(program("{{u:.0f}}")), "keeps too few digits"),
        (lambda: sampled(program("{{u:4.3f}}")), "too narrow"),
        (lambda: sampled(program(), inputs=U), "must be a dict"),
        (lambda: program("{u}"), "No template or argument has a placeholder"),
        (lambda: program("{{u} "), "is no placeholder"),
        (lambda: program("{{u:%s}}"), "has no format like"),
        (lambda: program(read="g ="), "must mark the value once"),
        (lambda: program(read="g = ("), "not a regular expression"),
        (lambda: rel.Program("ccx -i beam", read=len), "must be a list"),
        (lambda: rel.Program(["no-such-solver"], read=len), "not a program here"),
        (lambda: rel.Program(PYTHON, templates={"../a": "{{u}}"}, read=len), "inside the work"),
    ],
)
def test_a_mistake_is_refused_before_the_first_call(build, words, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=words):
        build()


@pytest.mark.parametrize(
    ("line", "pattern", "value"),
    [
        ("w = 1.0\nw = -2.5D+03 mm", "w = {value}", -2500),
        (" 11 1.5-100-2.5E-01", "11 +{number} *{value}", -0.25),
        ("w 1.5-100", "w {value}", 1.5e-100),
        ("largest of all: -12.5", "largest.*{value}", -12.5),
        ("largest of all: -1.25E-03", "largest.*{value}", -1.25e-3),
        ("w=.5d1", r"w=(\S+)", 5),
    ],
)
def test_fortrans_numbers_are_read_whole(line, pattern, value, tmp_path):
    (tmp_path / "out").write_text(line)
    assert Pattern.parse(("out", pattern))(tmp_path) == value


@given(st.text().filter(lambda text: "{" not in text), st.floats(allow_nan=False))
def test_a_template_keeps_its_text_and_every_digit(text, value):
    filled = Template("deck", text + "{{x}}").filled({"x": value})
    assert filled.startswith(text)
    assert float(filled[len(text) :]) == value


def fill_in(path, solve, delimiter=","):
    """As a spreadsheet would: with fewer digits, in another order, and with a column more."""
    with path.open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    with path.open("w", encoding="utf-16", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow([*header, "job"])
        for label, *inputs, _ in sorted(rows):
            cells = [f"{float(x):.6g}" for x in inputs] + [str(solve(*map(float, inputs)))]
            writer.writerow(
                [label, *(x.replace(".", ",") if delimiter == ";" else x for x in cells), 7]
            )


def test_an_offline_run_stops_until_every_value_is_there(tmp_path):
    box = rel.Offline(tmp_path)
    with pytest.raises(rel.PointsPending, match="20 points in") as caught:
        sampled(box, on_nan="fail")
    path = caught.value.path
    assert path.read_text().splitlines()[0] == "point,u,limit,g"
    fresh = path.read_bytes()
    fill_in(path, lambda u, limit: limit - u if u < 0 else "")
    with pytest.raises(rel.PointsPending) as caught:
        sampled(box, on_nan="fail")
    assert 0 < caught.value.n_points < 20
    path.write_bytes(fresh)
    fill_in(path, lambda u, limit: limit - u if u < limit else "failed", ";")
    assert sampled(box, on_nan="fail").pf == sampled(rel.BlackBox(lambda u, limit: limit - u)).pf
    with pytest.raises(rel.PointsPending, match="points-002"):
        sampled(box, inputs=INPUTS | {"limit": 2.0})


def test_offline_names_stay_text_and_an_edited_point_is_refused(tmp_path):
    box = rel.Offline(tmp_path)
    with pytest.raises(rel.PointsPending) as caught:
        sampled(box, inputs={"=σ": U})
    header, *rows = caught.value.path.read_text("utf-8-sig").splitlines()
    assert header == "point,'=σ,g"
    caught.value.path.write_text(
        "\n".join([header, *(x.split(",")[0] + ",9,1" for x in rows)]), "utf-8"
    )
    with pytest.raises(ValueError, match="row 2, column '=σ': this point has"):
        sampled(box, inputs={"=σ": U})


def test_stored_points_of_format_1_are_found_again(tmp_path):
    from jaxrel.model.evaluator import evaluators_of

    shutil.copy(Path(__file__).parent / "samples" / "points-v1.csv", tmp_path / "points-001.csv")
    (evaluator,) = evaluators_of(rel.Problem(rel.Offline(tmp_path), INPUTS))
    assert evaluator(np.array([[0.5], [-2.0]]))[0].tolist() == [[0.5], [3.0]]


@pytest.mark.thorough
def test_a_surrogate_method_goes_on_round_by_round(tmp_path):
    model = rel.Offline(tmp_path, responses=["w"])
    problem = rel.Problem(lambda x: 3 * 2**0.5 - x["w"], {"a": U, "b": U}, model=model)
    for _ in range(12):
        try:
            result = rel.estimate(KEY, problem, max_calls=60, batch_size=6)
            break
        except rel.PointsPending as pending:
            fill_in(pending.path, lambda a, b: a + b)
    assert_finds(result, tail(3))
    files = list(tmp_path.iterdir())
    assert sum(len(x.read_text("utf-16").splitlines()) - 1 for x in files) == result.n_calls
