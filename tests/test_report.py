import base64
import html.parser
import json
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxrel as rel
from helpers import KEY, quietly
from jaxrel.cli import main

matplotlib.use("agg")
SAMPLES = Path(__file__).parent / "samples"
ODD = '<img src=x onerror="alert(1)"> $\\frac$ & τ\x07'
INPUTS = {ODD: rel.Normal(8.0, 0.6), "t": 0.0, "S": rel.Normal(4.0, 0.8)}
BEAM = rel.Problem(lambda x: x[ODD] - 0.01 * x["t"] - x["S"], INPUTS)
thorough = pytest.mark.thorough


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "|"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def written(tmp_path):
    def write(result, problem=BEAM, **options):
        rel.report(result, problem, tmp_path / "page.html", **options)
        return Page(tmp_path / "page.html")

    return write


def test_the_page_is_whole_in_itself_and_keeps_names_as_text(written):
    result = rel.subset_simulation(KEY, BEAM)
    figures = pyplot.get_fignums()
    page = written(result, title="<script>", notes="</p><script>", target_beta=3.5)
    assert "script" not in page.tags
    for words in (ODD, "<script>", f"{result.pf:.3e}", "is met, over", "n_samples=10000", "Seed|0"):
        assert words in page.text
    assert f"jaxrel {rel.__version__}" in page.text
    assert len(page.sources) == 3
    for source in page.sources:
        kind, content = source.split(",")
        assert kind == "data:image/svg+xml;base64"
        drawing = ElementTree.fromstring(base64.b64decode(content))
        assert not any("img" in element.tag for element in drawing.iter())
    assert pyplot.get_fignums() == figures


@thorough
def test_the_verdict_goes_by_the_interval_and_the_status(written):
    result = rel.subset_simulation(KEY, BEAM)
    assert "is not met" in written(result, target_beta=4.7).text
    assert "lies within the 95% interval" in written(result, target_beta=float(result.beta)).text
    assert "whose error is unknown" in written(rel.form(BEAM), target_beta=3.0).text
    with quietly():
        result = rel.monte_carlo(KEY, BEAM, n_samples=100)
    page = written(result, target_beta=1.0)
    for words in ("cannot be judged", "No sample failed", "no estimate"):
        assert words in page.text


@thorough
@pytest.mark.parametrize("name", ["update", "time", "system"])
def test_stored_results_of_every_kind(written, name):
    inputs = {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": rel.Uniform(2.0, 4.5)}
    problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
    page = written(rel.load(SAMPLES / f"{name}-v4.jaxrel"), problem)
    assert {"update": "conditional on", "time": "Given survival", "system": "Cut sets"}[
        name
    ] in page.text
    assert page.sources
    page = written(rel.load(SAMPLES / "kriging-v1.jaxrel"), problem)
    assert "no α factors" in page.text
    assert "not recorded" in page.text


def test_a_refused_report_leaves_the_old_page(tmp_path):
    path = tmp_path / "page.html"
    path.write_text("old")
    result = rel.form(BEAM)
    with pytest.raises(ValueError, match="not a random input"):
        rel.report(result, BEAM, path, characteristic={"fy": 355})
    with pytest.raises(TypeError, match="one run or study"):
        rel.report(BEAM, result, path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_command_line_reports_and_shows(tmp_path, capsys):
    saved, page = str(tmp_path / "result"), tmp_path / "page.html"
    run = ["run", "short_column", "--method", "form", "--json", "--save", saved]
    assert main([*run, "--report", str(page), "--target-beta", "3.8"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["alphas"].keys() == printed["partial_factors"]["factors"].keys()
    assert "is not met" in Page(page).text
    assert main(["show", saved, "--json"]) == 0
    assert json.loads(capsys.readouterr().out).items() <= printed.items()
    assert main(["show", saved]) == 0
    assert "by form" in capsys.readouterr().out
    assert main(["show", str(page)]) == 2
    assert "not a jaxrel result" in capsys.readouterr().err


def test_pictures_of_what_governs():
    result = rel.subset_simulation(KEY, BEAM)
    bars = rel.plot.alphas(result)
    assert [bar.get_width() for bar in bars.patches] == [result.alphas[x] for x in ("S", ODD)]
    first, _ = rel.plot.failure_samples(result, BEAM)
    assert first.get_xlabel() == "S"
    assert first.lines[-1].get_xdata()[0] == result.design_point["S"]
    assert f"pf = {result.pf:.2e}" in rel.plot.exceedance(result).get_legend_handles_labels()[1]


def test_beta_over_time():
    result = rel.load(SAMPLES / "time-v4.jaxrel")
    *_, cumulative, target = rel.plot.beta_over_time(result, target_beta=2.0).lines
    assert cumulative.get_ydata()[-1] == pytest.approx(float(result.beta), rel=1e-5)
    assert target.get_ydata()[0] == 2


@thorough
def test_levels_of_any_two_inputs_in_physical_space():
    inputs = {"c": 1.0, "idle": rel.Uniform(0, 1), "R": INPUTS[ODD], "S": INPUTS["S"]}
    problem = rel.Problem(lambda R, S: R - S, inputs)
    ax = rel.plot.levels(KEY, problem, inputs=("idle", "R"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("idle", "R")
    np.testing.assert_allclose(ax.collections[0].get_offsets().mean(axis=0), [0.5, 8], atol=0.1)
    assert rel.plot.levels(KEY, problem).get_xlabel() == "S"
    with pytest.raises(ValueError, match="two random scalar inputs"):
        rel.plot.levels(KEY, problem, inputs=("c", "R"))
