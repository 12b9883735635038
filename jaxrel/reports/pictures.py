"""The pictures that suit a result, as SVG."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxrel import plot
from jaxrel.model.problem import Problem
from jaxrel.plot.canvas import panels_on
from jaxrel.plot.governing import scalar_laws
from jaxrel.results.functionals import HasCurve
from jaxrel.results.governing.answers import analysis_of
from jaxrel.results.pooled import PooledResult
from jaxrel.results.result import Result
from jaxrel.results.subset import SubsetResult
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.results.time_variant import TimeVariantResult

_SIZE = (7.0, 3.6)  # in inches
_MOST_PANELS = 6
_ILLEGAL_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Picture(NamedTuple):
    """`draw(ax=)` makes it, on one axes or on a list of `n_panels`."""

    caption: str
    draw: Callable[..., Any]
    n_panels: int = 0

    def as_data_url(self) -> str:
        """It leaves matplotlib's own figures and settings as they are."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        # Text stays text, so that the reader's fonts supply any script.
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxrel", "text.usetex": False}
        with rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|constrained_layout")
            figure = Figure(figsize=_SIZE, layout="constrained")
            self.draw(ax=panels_on(figure, self.n_panels) if self.n_panels else figure.subplots())
            drawing = io.StringIO()
            figure.savefig(drawing, format="svg", metadata=dict.fromkeys(["Date", "Creator"]))
        content = _ILLEGAL_IN_XML.sub("", drawing.getvalue()).encode()
        return "data:image/svg+xml;base64," + base64.b64encode(content).decode()


def pictures_of(result: Result, problem: Problem, target_beta: float | None) -> Iterator[Picture]:
    """None of them calls g."""
    if np.isnan(result.log_pf):
        return
    if isinstance(result, TimeVariantResult):
        draw = partial(plot.beta_over_time, result, target_beta=target_beta)
        yield Picture("The reliability index over time.", draw)
    if (analysis := analysis_of(result)) and np.isfinite(analysis.found.betas[0]):
        yield Picture("The α factors.", partial(plot.alphas, result))
    has_samples = getattr(getattr(result, "runs", result), "failure_samples", None) is not None
    if has_samples and (n_panels := min(len(scalar_laws(problem)), _MOST_PANELS)):
        caption = "The inputs' laws, beside their values at failure."
        yield Picture(caption, partial(plot.failure_samples, result, problem), n_panels)
    if isinstance(result, SubsetResult | SurrogateResult) and len(result.thresholds):
        yield Picture("The distribution function of g.", partial(plot.exceedance, result))
    if isinstance(result, SurrogateResult):
        caption = "Each call of g against the surrogate's prediction from the other calls."
        yield Picture(caption, partial(plot.parity, result))
    if isinstance(result, HasCurve):
        caption = "The probability of failure at each value of the variable."
        yield Picture(caption, partial(plot.conditional, result))
    if isinstance(result, PooledResult):
        yield Picture("The estimate as runs were added.", partial(plot.convergence, result))
