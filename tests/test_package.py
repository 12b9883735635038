import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    "checks",
    "tracing",
    "record",
    "inputs",
    "model",
    "surrogates",
    "results",
    "runtime",
    "mcmc",
    "protocol",
    "active",
    "methods",
    "studies",
    "problems",
    "plot",
    "cli",
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxrel" / layer).rglob("*.py"):
            used = {name.split(".")[1] for name in imports_of(path) if name.startswith("jaxrel.")}
            assert used <= set(LAYERS[: depth + 1]), path


def test_kernels_need_only_jax_and_numpy():
    paths = (ROOT / "kernels").rglob("*.py")
    packages = {name.split(".")[0] for path in paths for name in imports_of(path)}
    assert packages - sys.stdlib_module_names == {"jax", "numpy", "jaxrel_kernels"}


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values); import jaxrel; "
        "assert before == jax.config.values; "
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count('cpu'))"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"3"
