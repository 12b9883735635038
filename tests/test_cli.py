import json
import re
from pathlib import Path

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


def test_the_commands_in_the_manual(capsys, tmp_path, monkeypatch):
    page = (Path(__file__).parent.parent / "docs" / "command-line.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    Path("my_model.py").write_text(MODEL, encoding="utf-8")
    assert [main(line.split()) for line in re.findall(r"^jaxrel (.*)", page, re.M)] == [0] * 4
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
    ],
)
def test_bad_model_files_are_explained(tmp_path, capsys, source, message):
    (tmp_path / "model.py").write_bytes(source)
    assert main(["run", str(tmp_path / "model.py")]) == 2
    assert message in capsys.readouterr().err
