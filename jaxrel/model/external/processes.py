"""Running a command so that it can be ended together with all that it has started."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError
from pathlib import Path

from jaxrel.model.external.output import STDERR, STDOUT

# Children inherit it, so it finds those that have left the process group, as MPI's ranks do.
_MARK = "JAXREL_CALL"
_MOST_SWEEPS = 10

_running: set["_Tree"] = set()


class _Tree:
    """A process and its descendants."""

    def __init__(self, process: "subprocess.Popen[bytes]", mark: str) -> None:
        self.process = process
        self.cause: BaseException | None = None
        self._mark = f"{_MARK}={mark}".encode()

    def end(self, cause: BaseException | None = None) -> None:
        self.cause = self.cause or cause
        if sys.platform == "win32":
            command = ["taskkill", "/F", "/T", "/PID", str(self.process.pid)]
            subprocess.run(command, capture_output=True, check=False)
            return
        with contextlib.suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL)
        for _ in range(_MOST_SWEEPS):  # One may start another just as it is ended.
            if not self._end_marked():
                return

    def _end_marked(self) -> bool:
        found = False
        for environment in Path("/proc").glob("[0-9]*/environ"):
            with contextlib.suppress(OSError):
                if self._mark in environment.read_bytes().split(b"\0"):
                    os.kill(int(environment.parent.name), signal.SIGKILL)
                    found = True
        return found


def run_in(
    folder: Path,
    command: Sequence[str],
    *,
    stdin: str | None,
    env: Mapping[str, str],
    timeout: float | None,
) -> int:
    """The exit status. What the command prints goes to two files in the folder."""
    mark = uuid.uuid4().hex
    with (
        open(folder / stdin if stdin else os.devnull, "rb") as source,
        open(folder / STDOUT, "wb") as stdout,
        open(folder / STDERR, "wb") as stderr,
    ):
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=source,
            stdout=stdout,
            stderr=stderr,
            env={**os.environ, **env, "PWD": str(folder), _MARK: mark},
            start_new_session=True,
        )
    tree = _Tree(process, mark)
    _running.add(tree)
    # A timer, since waiting with a time-out polls, and would add up to 50 ms to a call.
    timer = threading.Timer(timeout or 0, tree.end, [TimeoutError()])
    timer.daemon = True
    try:
        if timeout is not None:
            timer.start()
        status = process.wait()
    except BaseException:
        tree.end()
        process.wait()
        raise
    finally:
        timer.cancel()
        _running.discard(tree)
    if tree.cause is not None:
        if timer.is_alive():
            timer.join()
        raise tree.cause
    return status


def end_all() -> None:
    """After Ctrl-C, which does not reach them. Their calls count as never made."""
    for tree in list(_running):
        tree.end(CancelledError())
