"""Every speed table, for whatever device JAX finds. On a GPU, this is the one command to run.

It prints Markdown. The baseline always runs on the CPU.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

TABLES = {
    "Speed": ["speed.py"],
    "First call": ["speed.py", "--first-call", "--turns", "3"],
    "Growth": ["scaling.py"],
    "Time to a CoV of 1%": ["time_to_precision.py"],
    "Derivatives": ["gradients.py"],
}

if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    # Or a command that starts other processes would leave them no memory on a GPU.
    settings, failed = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | dict(os.environ), []
    for title, (script, *words) in TABLES.items():
        print(f"\n## {title}\n", flush=True)
        command = [sys.executable, Path(__file__).with_name(script), *words]
        if subprocess.run(command, env=settings).returncode:
            failed.append(title)
    sys.exit(f"These tables failed: {', '.join(failed)}." if failed else 0)
