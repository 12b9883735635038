"""Another program as the model: each call gets a working folder of its own, and a time limit.

Here the program is `beam_solver.py`, which reads input.json and writes output.json.
"""

import hashlib
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

import jaxrel as rel

SOLVER = Path(__file__).resolve().with_name("beam_solver.py")
COMMAND = [sys.executable, "-IS", str(SOLVER)]
TIME_LIMIT = 10.0  # seconds


def deflection_margin(x: dict) -> float:
    with tempfile.TemporaryDirectory(prefix="beam-") as folder:
        Path(folder, "input.json").write_text(json.dumps(x))
        # A list of arguments and no shell, so that nothing in them is ever interpreted.
        with subprocess.Popen(
            COMMAND, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True
        ) as solver:
            try:
                complaint = solver.communicate(timeout=TIME_LIMIT)[1]
            except subprocess.TimeoutExpired:
                return math.nan  # Counted as failure, and reported.
            finally:
                if solver.poll() is None:
                    stop(solver)
        if solver.returncode != 0:
            raise RuntimeError(f"The solver ended with status {solver.returncode}: {complaint}")
        return x["limit"] - json.loads(Path(folder, "output.json").read_text())["deflection"]


def stop(solver: subprocess.Popen) -> None:
    """End the solver and, where the system allows, whatever it started."""
    if hasattr(os, "killpg"):
        os.killpg(solver.pid, signal.SIGKILL)
    else:
        solver.kill()


def main(journal: str | Path = "beam.sqlite", n_samples: int = 200) -> rel.Result:
    inputs = {
        "load": rel.LogNormal(mean=10e3, cov=0.25),
        "stiffness": rel.LogNormal(mean=2e7, cov=0.1),
        "limit": 0.01,
    }
    # Threads are enough, since the work happens in other processes.
    with ThreadPoolExecutor(os.cpu_count()) as executor:
        model = rel.BlackBox(
            deflection_margin,
            executor=executor,
            journal=journal,
            version=hashlib.sha256(SOLVER.read_bytes()).hexdigest(),  # It changes with any edit.
            retries=1,
            on_error="nan",  # A deck that crashes the solver twice does not end the run.
        )
        problem = rel.Problem(model, inputs)
        return rel.subset_simulation(jax.random.key(0), problem, n_samples=n_samples)


if __name__ == "__main__":
    print(main())
