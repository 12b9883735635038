import signal
import subprocess
import sys

import pytest

import jaxrel as rel
from helpers import KEY, tail_problem
from jaxrel.runtime import progress as progress_bar
from jaxrel.runtime import slices


@pytest.fixture
def always_long(monkeypatch):
    monkeypatch.setattr(progress_bar, "QUIET_SECONDS", 0)
    monkeypatch.setattr(slices, "_SLICE_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # The notebooks' tests import it.
    slices._pace_of.cache_clear()


def run(**options):
    return rel.subset_simulation(KEY, tail_problem(4), n_samples=1000, **options)


def test_the_bar_and_the_slices_leave_the_result_alone(capsys, request):
    run()
    in_one_slice = run()
    request.getfixturevalue("always_long")
    assert run(progress=True).log_pf == in_one_slice.log_pf
    output = capsys.readouterr()
    assert "5/5" in output.err
    assert output.out == ""


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False)],
)
def test_by_default_only_a_terminal_gets_a_bar(
    always_long, monkeypatch, capsys, terminal, progress, shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    run(progress=progress)
    assert ("level" in capsys.readouterr().err) == shown


def test_a_notebook_gets_a_bar(always_long, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    run()
    assert "level" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "words", ["--method monte_carlo --n-samples 1e12", "--n-samples 1e6 --n-runs 2000"]
)
def test_ctrl_c_stops_a_long_run(words):
    # A shell's background jobs start with Ctrl-C ignored.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from jaxrel.cli import main; main()"
    )
    command = [sys.executable, "-c", script, "run", "hat", "--progress", *words.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            while process.stderr.read(1) not in (b"%", b""):
                pass
            process.send_signal(signal.SIGINT)
            assert b"interrupted" in process.communicate(timeout=30)[1]
            assert process.returncode == 130
        finally:
            process.kill()
