"""The law of one more observation, when the parameters are known only from the data.

It is the family's law averaged over their posterior, for a prior that is flat in the location and
in the log of the scale. For all but the gamma family and censored data, a quantile of it is then
exceeded exactly as often as it says, over repeated sets of data.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.distribution import Distribution, moments_by_quadrature
from jaxrel.inputs.elementary import Normal
from jaxrel.inputs.from_scipy import Continuous
from jaxrel.inputs.gamma_beta import StudentT
from jaxrel.inputs.likelihood import Family, Observations
from jaxrel.inputs.parameters import from_leaves
from jaxrel.inputs.tabulation import score_grid
from jaxrel.settings import float64

# Parameters this much less likely, in logarithms, add nothing to a tail of 1e-17.
_NEGLIGIBLE = 45.0
_N_LOCATIONS = 49
_LONGEST_STEP = 0.15  # in the log of the scale, over which a tail's probability is smooth
_N_VALUES = 500
_MOST_GAMMA_COV = 30.0  # A gamma law beyond this has all its quantiles below the least float.
# With very few data, the far quantiles of a logarithm would overflow. So further than this from
# the middle, which is a factor of 500 million, they grow only slowly.
_LARGEST_LOG_RATIO = 20.0
# Moments describe a law only if they hardly depend on what is rarer than about 1e-9.
_BULK_SCORE = 6.0
_MOST_FROM_BEYOND = 0.01  # of the standard deviation
_FEWEST_FOR_VARIANCE = 4  # exact values. The tails fall as those of Student's t with n − 1.


class Predictive(Continuous):
    """A predictive law that has no closed form."""

    _label = "..."  # It is no leaf, so that other data need no new compilation.

    def __repr__(self) -> str:
        shape = f", shape={self.shape}" if self.shape else ""
        return f"Predictive({self._label}{shape})"

    def _has_endless_tail(self) -> Array:
        return jnp.isinf(self._given["mean"])


def predictive_law(
    family: Family, data: Observations, likeliest: tuple[float, float]
) -> Distribution:
    """`likeliest` are the location and log scale of the fit."""
    n = len(data.exact)
    if family.kind is Normal and n == len(data.every):
        scale = data.exact.std(ddof=1) * np.sqrt(1 + 1 / n)
        return StudentT(n - 1, loc=data.exact.mean(), scale=scale)
    with np.errstate(all="ignore"):
        posterior = _posterior(family, data, likeliest)
        scores, y = _scores_and_values(family, likeliest, *posterior)
    table = _table_of(family, likeliest, scores, y)
    law = from_leaves(Predictive, table | _moments_of(table, family, n), ())
    law._label = f"{family.kind.__name__}, {len(data.every)} values"
    return law


def _posterior(
    family: Family, data: Observations, likeliest: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Locations, log scales and log weights. At each scale the locations span their own peak."""
    n = len(data.exact)
    step = min(_LONGEST_STEP, 0.5 / np.sqrt(n))
    rows = []
    peak = -np.inf
    for side in (1, -1):
        centre, log_scale = likeliest[0], likeliest[1] - step * (side < 0)
        while family.standard is not None or log_scale < np.log(_MOST_GAMMA_COV):
            locations, log_weights = _at_scale(family, data, centre, log_scale)
            if not log_weights.max() > peak - _NEGLIGIBLE:
                break
            rows.append(np.stack([locations, np.full_like(locations, log_scale), log_weights]))
            peak = max(peak, log_weights.max())
            centre = locations[np.argmax(log_weights)]
            log_scale += side * step
    locations, log_scales, log_weights = np.concatenate(rows, axis=1)
    matters = log_weights > peak - _NEGLIGIBLE
    log_weights -= np.logaddexp.reduce(log_weights)
    return locations[matters], log_scales[matters], log_weights[matters]


def _at_scale(
    family: Family, data: Observations, centre: float, log_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that are dense at the peak and reach far to its sides, and their log weights."""
    angles = np.linspace(-3.5, 3.5, _N_LOCATIONS)
    width = 1.5 * np.exp(log_scale) / np.sqrt(len(data.exact))
    locations = centre + width * np.sinh(angles)
    return locations, family.log_likelihood(data, locations, log_scale) + np.log(
        width * np.cosh(angles)
    )


def _scores_and_values(
    family: Family,
    likeliest: tuple[float, float],
    locations: np.ndarray,
    log_scales: np.ndarray,
    log_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import logsumexp, ndtri_exp

    unit = np.exp(likeliest[1])
    reach = np.arcsinh(40 * np.exp(log_scales.max()) / unit)
    halves = []
    for side, function in ((-1, "logcdf"), (1, "logsf")):
        y = likeliest[0] + side * unit * np.sinh(reach * np.linspace(0, 1, _N_VALUES // 2) ** 1.5)
        logs = family.at(function, y[:, None], locations, log_scales)
        scores = -side * ndtri_exp(
            logsumexp(np.nan_to_num(logs, nan=-np.inf) + log_weights, axis=1)
        )
        halves.append(np.stack([scores, y])[:, side > 0 :][:, ::side])
    scores, y = np.concatenate(halves, axis=1)
    # Beyond, the parameters that were left out would count.
    is_known = np.abs(scores) < 8.5
    return scores[is_known], y[is_known]


def _table_of(
    family: Family, likeliest: tuple[float, float], scores: np.ndarray, y: np.ndarray
) -> dict[str, np.ndarray]:
    from scipy.interpolate import PchipInterpolator

    location = likeliest[0]
    unit = np.exp(likeliest[1])
    grid = score_grid()
    within = grid.clip(scores[0], scores[-1])
    curve = PchipInterpolator(scores, np.arcsinh((y - location) / unit))
    lines = curve(within) + (grid - within) * curve(within, 1)
    table = {"low_anchor": location - unit / 2, "high_anchor": location + unit / 2}
    if family.is_logarithmic:
        offsets = unit * np.sinh(lines)
        excess = np.maximum(np.abs(offsets) - _LARGEST_LOG_RATIO, 0)
        lines = location + np.sign(offsets) * (
            np.minimum(np.abs(offsets), _LARGEST_LOG_RATIO) + np.log1p(excess)
        )
        table = {"low": 0.0, "high_anchor": np.inf}
    return {name: np.asarray(x, np.float64) for name, x in (table | {"lines": lines}).items()}


def _moments_of(table: dict[str, np.ndarray], family: Family, n: int) -> dict[str, np.ndarray]:
    """The mean and std for `n` exact values; infinite where only the table's end would bound them.

    A logarithm with tails like Student's t leaves the value itself no moments at all. But with
    many data they diverge so far out that the law has those of its bulk for every purpose.
    """

    def of_lines(lines: np.ndarray) -> np.ndarray:
        law = from_leaves(Continuous, table | {"lines": lines}, ())
        with float64():
            return np.array(moments_by_quadrature(law))

    lines = table["lines"]
    mean, std = of_lines(lines)
    if family.is_logarithmic:
        _, bulk_std = of_lines(np.minimum(lines, np.interp(_BULK_SCORE, score_grid(), lines)))
        if not std < (1 + _MOST_FROM_BEYOND) * bulk_std:
            mean = std = np.inf
    elif n < _FEWEST_FOR_VARIANCE:
        std = np.inf
    return {"mean": np.asarray(mean), "std": np.asarray(std)}
