import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import jaxrel as rel
from helpers import tail
from jaxrel.cli import main

MODEL = """\
import jaxrel as rel
print("chatter")  # größe
problem = rel.Problem(lambda x: 16 - x, rel.Normal(10.0, 2.0))
"""


def run_json(capsys, *words, status=0):
    assert main([*words, "--json"]) == status

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(capsys.readouterr().out, parse_constant=refuse)


def test_list(capsys):
    assert [entry["name"] for entry in run_json(capsys, "list")] == rel.problems.names()
    assert main(["list"]) == 0
    assert "3.781e-07" in capsys.readouterr().out


def test_the_readme_run(capsys):
    output = run_json(capsys, "run", "oscillator")
    assert output["interval"][0] < output["reference_pf"] == 3.781e-7 < output["interval"][1]
    assert output["ok"]
    assert run_json(capsys, "run", "oscillator", "--seed", "1")["pf"] != output["pf"]
    assert main(["run", "oscillator"]) == 0
    assert f"{output['pf']:.3e}" in capsys.readouterr().out


@pytest.mark.thorough
def test_the_commands_in_the_manual(capsys, tmp_path, monkeypatch):
    page = (Path(__file__).parent.parent / "docs" / "command-line.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    Path("my_model.py").write_text(MODEL, encoding="utf-8")
    assert [main(line.split()) for line in re.findall(r"^jaxrel (.*)", page, re.M)] == [0] * 7
    assert Path("runs.sqlite").exists()


def test_estimate_is_the_default_and_tells_its_parts(capsys):
    output = run_json(capsys, "run", "oscillator")
    assert (output["method"], output["finished_by"]) == ("estimate", "importance_sampling")
    assert output["n_calls"] == sum(part["n_calls"] for part in output["parts"].values())


def test_methods_options_and_parameters(capsys, tmp_path):
    words = "run linear --set d=2 --set beta=2 --method monte-carlo --n-samples 1e4 --n-runs 5"
    output = run_json(capsys, *words.split(), "--save", str(tmp_path / "result"))
    assert rel.load(tmp_path / "result").pf == output["pf"]
    assert output["n_calls"] == 50_000
    assert output["pf"] == pytest.approx(tail(2), rel=4 / (50_000 * tail(2)) ** 0.5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_file(tmp_path, capsys, encoding):
    path = tmp_path / "my model.py"
    path.write_text(MODEL, encoding=encoding, newline="\r\n")
    output = run_json(capsys, "run", str(path), "--method", "monte_carlo")
    assert output["pf"] == pytest.approx(tail(3), rel=4 * output["cov"])
    assert output["reference_pf"] is None


def test_a_result_that_is_not_ok_sets_the_exit_status(capsys):
    words = ["run", "hat", "--method", "monte_carlo", "--max-calls", "10"]
    output = run_json(capsys, *words, status=1)
    assert (output["pf"], output["status"]) == (None, "NO_FAILURE")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("oscilator", "Did you mean 'oscillator'"),
        ("missing.py", "no file missing.py"),
        ("hat --p0 1.5", "p0 must be"),
        ("hat --p0 0.2 --target-cov 0.1", "--target-cov does not apply"),
        ("hat --method form --n-runs 3", "--n-runs does not apply"),
        ("hat --checkpoint runs", "needs --n-runs"),
        ("hat --set d=3", "no option 'd'"),
        ("hat --save no/such/folder/result", "does not exist"),
        ("hat --method susi", "needs --variable"),
        ("linear --method susi --variable x[100]", "('x', 100)"),
        ("hat --method line_samplin", "Did you mean 'line_sampling'"),
        ("hat --method sis --option burnin=3", "Did you mean 'burn_in'"),
        ("hat --method sis --option shift=maybe", "shift must be True or False"),
        ("hat --seed -1", "--seed"),
    ],
)
def test_bad_arguments_get_one_line(capsys, words, message):
    assert main(["run", *words.split()]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (b"x = 1", "must set `problem"),
        (b"import jaxrel\njaxrel.Normal(0, -1)", "line 2: Normal: std must be positive"),
        (b"x = 1 / 0", "ZeroDivisionError"),
        (b"x = (", "SyntaxError"),
        (MODEL.encode("cp1252"), "Save it as UTF-8"),
        (b"raise SystemExit", "called sys.exit()"),
        (b"import asyncio\nraise asyncio.CancelledError", "CancelledError"),
    ],
)
def test_bad_model_files_are_explained(tmp_path, capsys, source, message):
    (tmp_path / "model.py").write_bytes(source)
    assert main(["run", str(tmp_path / "model.py")]) == 2
    assert message in capsys.readouterr().err


def model_file(folder, source):
    path = folder / "solver_model.py"
    path.write_text("import os, sys, jaxrel as rel\nU = rel.Normal(0.0, 1.0)\n" + source, "utf-8")
    return ["run", str(path), "--method", "monte_carlo", "--n-samples", "100"]


def started(words, **environment):
    command = [sys.executable, "-m", "jaxrel", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


@pytest.mark.parametrize("executor", ["None", "ThreadPoolExecutor(2)"])
@pytest.mark.parametrize("error", ["BrokenPipeError('dead')", "SystemExit()", "SystemExit(0)"])
def test_a_model_that_dies_is_an_error(tmp_path, capsys, error, executor):
    source = f"""
from concurrent.futures import ThreadPoolExecutor
def g(u):
    raise {error}
problem = rel.Problem(rel.BlackBox(g, executor={executor}), U)
"""
    assert main(model_file(tmp_path, source)) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert error.partition("(")[0] in output.err
    assert "The model was called at" in output.err


@pytest.mark.skipif(os.name != "posix", reason="loads the C library as POSIX does")
def test_json_is_clean_whoever_prints(tmp_path):
    source = """
import atexit, ctypes, subprocess
atexit.register(os.write, 1, b"at exit")
def g(u):
    subprocess.run([sys.executable, "-IS", "-c", "print('a child')"])
    ctypes.CDLL(None).printf(b"C code")
    sys.__stdout__.write("the first stream")
    return 1 - u
problem = rel.Problem(rel.BlackBox(g, vectorized=True), U)
"""
    output, errors = started([*model_file(tmp_path, source), "--json"]).communicate(timeout=200)
    assert json.loads(output)["n_calls"] == 100
    assert all(x in errors for x in (b"a child", b"C code", b"the first stream", b"at exit"))


def test_a_legacy_code_page_takes_any_name(tmp_path):
    source = "problem = rel.Problem(rel.Series({'σ': lambda u: 1 - u, 'τ': lambda u: 1 + u}), U)"
    process = started(model_file(tmp_path, source), PYTHONIOENCODING="cp1252")
    output, _ = process.communicate(timeout=200)
    assert process.returncode == 0
    assert rb"\u03c3" in output


def test_neither_saving_nor_printing_is_lost_when_the_other_fails(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("elsewhere").mkdir()
    words = model_file(tmp_path, "os.chdir('elsewhere')\nproblem = rel.Problem(lambda u: u, U)")
    with monkeypatch.context() as patch:
        patch.setattr(rel.MonteCarloResult, "__str__", lambda _: 1 / 0)
        assert main([*words, "--save", "result"]) == 2
    assert rel.load(tmp_path / "result").n_calls == 100

    words = model_file(tmp_path, "os.rmdir('../gone')\nproblem = rel.Problem(lambda u: u, U)")
    (tmp_path / "gone").mkdir()
    assert run_json(capsys, *words, "--save", "../gone/result", status=2)["n_calls"] == 100


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists the solvers of workers")
def test_ctrl_c_leaves_no_worker_and_no_solver(tmp_path):
    source = f"""
import multiprocessing, pathlib, signal, subprocess
from concurrent.futures import ProcessPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.
def g(u):
    solver = subprocess.Popen([sys.executable, "-IS", "-c", "import time; time.sleep(300)"])
    pathlib.Path({str(tmp_path)!r}, f"{{solver.pid}}.started").touch()
    solver.wait()
pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
problem = rel.Problem(rel.BlackBox(g, executor=pool), U)
"""
    with started(model_file(tmp_path, source)) as process:
        while len(list(tmp_path.glob("*.started"))) < 2 and process.poll() is None:
            time.sleep(0.05)
        descendants = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        try:
            process.communicate(timeout=60)  # The pipes close when the last descendant has ended.
        except subprocess.TimeoutExpired:
            for each in descendants:
                each.kill()
            raise
    assert process.returncode == 130
    assert len(descendants) >= 4


TABLE = "name,distribution,mean,std\nR,normal,5,0.6\nS,normal,2,0.8\nk,constant,1\n"


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("inputs.csv").write_text(TABLE)
    Path("correlated.csv").write_text(TABLE + "R,S,0.5\n")
    Path("margin.py").write_text("def g(R, S, k):\n    return k * R - S\n")
    Path("whole.py").write_text(
        "import jaxrel as rel\n"
        "inputs = {'R': rel.Normal(9, 1), 'S': rel.Normal(quantiles={0.5: 2}, std=1), 'c': 0}\n"
        "problem = rel.Problem(lambda R, S, c: R - S - c, inputs, correlation={('R', 'S'): 0.5})\n"
    )


@pytest.mark.parametrize(
    ("words", "beta"),
    [
        ("margin.py --inputs inputs.csv", 3),
        ("margin.py --inputs inputs.csv --set R.mean=6 --set S.cov=0.4", 4),
        ("margin.py --inputs inputs.csv --set R=4 --set k=1.5", 5),
        ("margin.py --inputs correlated.csv --set k=1", 3 / 0.52**0.5),
        ("whole.py --set c=1 --set S.quantile(0.5)=4", 4),
        ("whole.py --inputs inputs.csv", 3 / 0.52**0.5),
    ],
)
def test_a_table_and_changes_reach_the_users_model(words, beta, own_files, capsys):
    output = run_json(capsys, "run", *words.split(), "--method", "form")
    assert output["beta"] == pytest.approx(beta, abs=1e-3)


def test_check_shows_what_was_read_and_g_at_the_medians(own_files, capsys):
    output = run_json(capsys, "check", "margin.py", "--inputs", "correlated.csv")
    assert output["g"] == 3
    assert output["inputs"][1]["quantile_0.95"] == pytest.approx(2 + 0.8 * 1.64485)
    assert output["correlations"] == [
        {"first": "R", "second": "S", "value": 0.5, "measure": "pearson"}
    ]
    assert main(["check", "margin.py", "--inputs", "inputs.csv", "--set", "k=0.1"]) == 1
    assert "is the sign of g right?" in capsys.readouterr().out
    assert main(["check", "inputs.csv"]) == 0
    assert "Normal(mean=5.0, std=0.6)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run margin.py", "With --inputs, it is enough"),
        ("run margin.py --inputs inputs.csv --set r=1", "must be one of 'R', 'S', 'k'"),
        ("run margin.py --inputs inputs.csv --set R.sd=1", "Did you mean 'std'"),
        ("run hat --inputs inputs.csv", "applies to a .py file"),
        ("check margin.py --inputs margin.py", "has no header row"),
    ],
)
def test_a_bad_table_or_change_is_explained(words, message, own_files, capsys):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


def test_an_offline_model_has_an_exit_status_of_its_own(own_files, capsys):
    Path("cluster.py").write_text("import jaxrel as rel\ng = rel.Offline('points')")
    words = "run cluster.py --inputs inputs.csv --method monte_carlo --n-samples 10"
    assert main(words.split()) == 3
    assert "10 points in" in capsys.readouterr().err
