import ast
import graphlib
import runpy
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    "settings",
    "checks",
    "tables",
    "returned",
    "tracing",
    "compiling",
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
    "reports",
    "cli",
]
# SciPy has no public way to ask whether a family has its own formula, or the slow generic one.
SCIPY_HOOKS = {
    ("jaxrel/inputs/support.py", "_pdf"),
    ("jaxrel/inputs/support.py", "_logpdf"),
    ("jaxrel/inputs/tabulation.py", "_ppf"),
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which these tests cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxrel" / layer).rglob("*.py"):
            used = {name.split(".")[1] for name in imports_of(path) if name.startswith("jaxrel.")}
            assert used <= set(LAYERS[: depth + 1]), path


def test_no_modules_import_each_other_even_inside_functions():
    paths = {
        ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): path
        for folder, package in ((ROOT, "jaxrel"), (ROOT / "kernels", "jaxrel_kernels"))
        for path in (folder / package).rglob("*.py")
    }

    def module_of(name):
        return name if name in paths else name.rpartition(".")[0]

    graph = {name: set(map(module_of, imports_of(path))) for name, path in paths.items()}
    assert "jaxrel.results.archive" in graph["jaxrel.results.result"]
    graphlib.TopologicalSorter(graph).prepare()  # Its error lists a cycle.


def test_importing_the_package_defines_every_class_that_a_file_may_name():
    script = (
        "import importlib, pkgutil, jaxrel; known = set(jaxrel.record._OWN_CLASSES); "
        "names = [each.name for each in pkgutil.walk_packages(jaxrel.__path__, 'jaxrel.')]; "
        "[importlib.import_module(name) for name in names if name != 'jaxrel.__main__']; "
        "print(set(jaxrel.record._OWN_CLASSES) - known)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"set()"


def test_no_module_uses_the_private_attributes_of_another(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    foreign_private_uses = runpy.run_path(ROOT / "benchmarks" / "style.py")["foreign_private_uses"]
    found = {
        (path.relative_to(ROOT).as_posix(), node.attr)
        for path in [*(ROOT / "jaxrel").rglob("*.py"), *(ROOT / "kernels").rglob("*.py")]
        for node in foreign_private_uses(ast.parse(path.read_text(encoding="utf-8")))
        if ast.unparse(node) != "os._exit"  # It is public, despite its name.
    }
    assert found == SCIPY_HOOKS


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
