"""Every example: in the README, the docs, the notebooks and the docstrings."""

import doctest
import re

import jax
import nbclient
import nbformat
import pytest

import jaxrel as rel
from page_examples import PAGES, ROOT, examples_in, printed_by

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXAMPLES = {
    f"{page.stem}-{number}": example
    for page in PAGES
    for number, example in enumerate(examples_in(page.read_text("utf-8")))
    if page.stem != "train-on-log-pf"  # test_gradients.py runs it, and checks its numbers.
}
DOCUMENTED = [
    item
    for item in (
        *(getattr(rel, name) for name in rel.__all__),
        rel.problems.get,
        rel.protocol.check_kernel,
        rel.surrogates.GaussianProcess.fit,
        rel.surrogates.PolynomialChaos.fit,
    )
    if ">>>" in (item.__doc__ or "")
]


@pytest.mark.thorough
@pytest.mark.parametrize("example", EXAMPLES.values(), ids=EXAMPLES)
def test_an_example_runs_without_a_warning(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # These libraries mix types and ranks freely.
    if re.search(r"import (diffrax|equinox)", example[0]["code"]):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            outputs = printed_by(example)
    else:
        outputs = printed_by(example)
    assert any(outputs)
    for block, output in zip(example, outputs, strict=True):
        assert not re.search(r"\bnan\b", output)
        assert output or block["output"] is None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_shows_its_outputs(page):
    assert "```text\n```" not in page.read_text("utf-8"), "Run website/refresh.py on it."


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_holds_the_outputs_of_one_clean_run(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert all(output.output_type != "error" for output in outputs)
    texts = [output.get("text") or output.data.get("text/plain", "") for output in outputs]
    assert not re.search(r"site-packages|(?<!\S)/\w+/", "\n".join(texts))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_tells_pip_of_any_source_in_its_own_words(path, tmp_path, monkeypatch):
    (cell,) = (x.source for x in nbformat.read(path, as_version=4).cells if "SOURCE =" in x.source)
    (tmp_path / "jaxrel").mkdir()
    (tmp_path / "jaxrel main.zip").touch()
    sources = {
        "jaxrel": str(tmp_path / "jaxrel"),
        "jaxrel main.zip": str(tmp_path / "jaxrel main.zip"),
        "https://example.org/main.zip": "https://example.org/main.zip",
        "https://me@example.org:8443/jaxrel": "git+https://me@example.org:8443/jaxrel",
        "git+ssh://git@example.org/jaxrel.git": "git+ssh://git@example.org/jaxrel.git",
        "git@example.org:me/jaxrel.git": "git+ssh://git@example.org/me/jaxrel.git",
    }
    commands = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [])
    monkeypatch.setattr("subprocess.check_call", commands.append)
    for source in sources:
        exec(cell, {"input": lambda prompt, typed=source: typed})
    assert [command[4] for command in commands] == list(sources.values())


@pytest.mark.thorough
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXREL_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("runs on cpu" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.thorough
@pytest.mark.parametrize("item", DOCUMENTED)
def test_a_docstring_example(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.failed == 0 < outcome.attempted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]
