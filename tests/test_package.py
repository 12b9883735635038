import ast
import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrel as rel

ROOT = Path(__file__).parent.parent
LAYERS = [
    "checks",
    "captured",
    "record",
    "inputs",
    "model",
    "surrogates",
    "results",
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


@pytest.mark.parametrize(
    "item",
    [
        rel.Problem,
        rel.BlackBox,
        rel.susi,
        rel.robust_susi,
        rel.parameter_state,
        rel.monte_carlo,
        rel.subset_simulation,
        rel.local_subset_simulation,
        rel.gpss,
        rel.active_kriging,
        rel.sis,
        rel.ssis,
        rel.assis,
        rel.sser,
        rel.replicate,
        rel.estimate,
        rel.importance_sampling,
        rel.form,
        rel.sorm,
        rel.sensitivities,
        rel.optimise_design,
        rel.problems.get,
    ],
)
@pytest.mark.thorough
def test_docstring_examples(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.failed == 0 < outcome.attempted


EXAMPLES = [
    pytest.param(
        code, id=f"{page.stem}-{number}", marks=[pytest.mark.thorough] * (page.stem != "README")
    )
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_examples_in_the_docs_run_without_a_warning(code, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    output = capsys.readouterr().out
    assert output
    assert not re.search(r"\bnan\b", output)
