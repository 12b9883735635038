"""The examples on real solvers, which `.ci/run` installs."""

import importlib
import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, tail

EXAMPLES = Path(__file__).parent.parent / "examples"


def require(is_there, remedy):
    if not is_there:
        (pytest.fail if os.environ.get("JAXREL_REQUIRE_SOLVERS") else pytest.skip)(remedy)


@pytest.fixture
def cantilever(tmp_path, monkeypatch):
    require(shutil.which("ccx"), "CalculiX is absent: apt install calculix-ccx")
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(EXAMPLES / "calculix_cantilever.py")


def assert_matches_product(result, inputs, powers, limit):
    """The exact pf for a product of lognormal inputs' powers, which must stay below `limit`."""
    logs = {name: np.log(inputs[name].from_normal([0.0, 1.0])) for name in powers}
    mean = sum(power * logs[name][0] for name, power in powers.items())
    std = np.linalg.norm([power * np.diff(logs[name]) for name, power in powers.items()])
    low, high = result.interval()
    assert result.ok
    assert result.n_calls <= 100
    assert low < tail(float((np.log(limit) - mean) / std)) < high


def test_calculix_gives_the_cantilevers_closed_form(cantilever):
    result = rel.estimate(KEY, cantilever["problem"], max_calls=100)
    # w = 4 P L³ / (E b h³). Shear adds under 0.1%.
    powers = {"load": 1, "E": -1, "width": -1, "depth": -3}
    assert_matches_product(result, cantilever["inputs"], powers, 25 / (4 * 2000**3))


@pytest.mark.thorough
def test_killed_and_resumed_calculix_repeats_only_the_call_in_flight(cantilever, tmp_path):
    # A stand-in on the PATH notes each deck, and holds up the eighth call.
    log = tmp_path / "decks.txt"
    log.touch()
    (tmp_path / "ccx").write_text(
        f"#!/bin/sh\ncksum beam.inp >> '{log}'\n"
        f"[ $(wc -l < '{log}') -eq 8 ] && sleep 3\nexec '{shutil.which('ccx')}' \"$@\"\n"
    )
    (tmp_path / "ccx").chmod(0o755)
    command = [sys.executable, EXAMPLES / "calculix_cantilever.py"]
    env = os.environ | {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "TMPDIR": str(tmp_path),
    }
    with subprocess.Popen(command, env=env) as run:
        while len(log.read_text().splitlines()) < 8:
            assert run.poll() is None
            time.sleep(0.02)
        run.kill()
    assert "OK" in subprocess.check_output(command, env=env, text=True)
    decks = log.read_text().splitlines()
    assert decks[7] == decks[8]
    assert len(decks) - 1 == len(set(decks)) == len(rel.read_journal("cantilever.sqlite").x["E"])


def test_opensees_in_a_process_pool_gives_the_trusss_closed_form(monkeypatch):
    require(
        importlib.util.find_spec("openseespy"), 'OpenSeesPy is absent: pip install ".[solvers]"'
    )
    monkeypatch.syspath_prepend(EXAMPLES)
    example = importlib.import_module("opensees_truss")
    # w = P L / (2 E A sin²α)
    powers = {"load": 1, "E": -1, "area": -1}
    assert_matches_product(example.main(), example.inputs, powers, 10 * 2 * 0.6**2 / 5000)


@pytest.mark.parametrize("name", ["calculix_cantilever.py", "opensees_truss.py"])
def test_an_example_is_short(name):
    assert len((EXAMPLES / name).read_text().splitlines()) < 30
