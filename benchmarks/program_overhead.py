"""What `rel.Program` adds to a call, beyond starting the program in a folder that is ready."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxrel as rel
from common import describe_machine, print_header, print_row

N_CALLS = 500
NAMES = [f"x{i}" for i in range(20)]
INPUTS = {name: rel.Normal(1.0, 0.1) for name in NAMES}
# A deck of 2000 lines, which the "solver" prints.
DECK = "1, 0.0, 0.0, 0.0\n" * 2000 + "".join(f"{x} = {{{{{x}:.8e}}}}\n" for x in NAMES)
COMMAND = [shutil.which("cat"), "deck.inp"]


def milliseconds_a_call(box):
    problem = rel.Problem(box, INPUTS)
    began = time.perf_counter()
    rel.monte_carlo(jax.random.key(0), problem, n_samples=N_CALLS, progress=False).pf.item()
    return (time.perf_counter() - began) / N_CALLS * 1e3


if __name__ == "__main__":
    print(describe_machine())
    print_header("Program", "Bare call, ms", "Through Program, ms", "Added, ms")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "deck.inp").write_text(DECK)

        def bare(x):
            subprocess.run(COMMAND, cwd=folder, stdout=subprocess.DEVNULL, check=True)
            return 1 - x["x0"]

        for label, timeout in (("plain", None), ("with a time-out", 60)):
            program = rel.Program(
                COMMAND,
                templates={"deck.inp": DECK},
                read=lambda folder: 1 - float((folder / "stdout.txt").read_text().split()[-1]),
                timeout=timeout,
            )
            turns = [
                list(map(milliseconds_a_call, (rel.BlackBox(bare), program))) for _ in range(6)
            ]
            without, through = np.median(turns[1:], axis=0)
            print_row([label, f"{without:.2f}", f"{through:.2f}", f"{through - without:.2f}"])
