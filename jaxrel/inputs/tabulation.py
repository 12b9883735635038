"""Tables of a SciPy distribution's quantiles against normal scores, made once on the host."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxrel.inputs.frozen import FrozenLaw
from jaxrel.inputs.support import Closed, pieces_of

REACH = 16
NODES_PER_UNIT = 512
# Up to here 1 − q keeps ten digits, so even a naive `isf` is good. Beyond, we integrate.
_TRUSTED_SCORE = 4.5
_SMALLEST_LOG_MASS = -140.0
_MAX_ATOMS = 2**21


class Stretch:
    """A map between the support and the real line, in which quantiles are smooth in the score.

    It works with NumPy or `jax.numpy` as `xp`.
    """

    def __init__(self, bounded: tuple[bool, bool], low: Any, high: Any, xp: ModuleType) -> None:
        # Without bounds, `low` and `high` are the quartiles, which give a centre and a scale.
        self.bounded = bounded
        self.low = low
        self.high = high
        self.xp = xp

    def to_support(self, y: Any) -> Any:
        xp = self.xp
        low = self.low
        high = self.high
        if all(self.bounded):
            small = xp.exp(-xp.abs(y))
            inward = (high - low) * small / (1 + small)
            return xp.where(y > 0, high - inward, low + inward)
        if any(self.bounded):
            return low + xp.exp(y) if self.bounded[0] else high - xp.exp(-y)
        return (low + high) / 2 + (high - low) * xp.sinh(y)

    def to_line(self, x: Any) -> Any:
        xp = self.xp
        low = self.low
        high = self.high
        if not any(self.bounded):
            return xp.arcsinh((x - (low + high) / 2) / (high - low))
        from_low = xp.log(xp.maximum(x - low, 0)) if self.bounded[0] else 0
        return from_low - (xp.log(xp.maximum(high - x, 0)) if self.bounded[1] else 0)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log dx/dy."""
        if all(self.bounded):
            return np.log(self.high - self.low) - np.logaddexp(0, y) - np.logaddexp(0, -y)
        if any(self.bounded):
            return y if self.bounded[0] else -y
        return np.log((self.high - self.low) / 2) + np.logaddexp(y, -y)


def score_grid() -> np.ndarray:
    """The scores of a continuous law's table."""
    return np.linspace(-REACH, REACH, 2 * REACH * NODES_PER_UNIT + 1)


def tabulate_continuous(frozen: Any) -> tuple[Stretch, np.ndarray, np.ndarray | None]:
    """The stretched quantile at each score from −REACH to REACH, and the result of `pieces_of`.

    The quantiles are those of the law with the gaps between its pieces closed.
    """
    from scipy import special, stats
    from scipy.interpolate import PchipInterpolator

    # A family without its own quantile function solves for each one, slowly.
    is_slow = type(frozen.dist)._ppf is stats.rv_continuous._ppf
    n_nodes = round(2 * _TRUSTED_SCORE * (16 if is_slow else NODES_PER_UNIT)) + 1
    scores = np.linspace(-_TRUSTED_SCORE, _TRUSTED_SCORE, n_nodes)
    tail = special.ndtr(-np.abs(scores))
    quantiles = np.concatenate([frozen.ppf(tail[scores <= 0]), frozen.isf(tail[scores > 0])])
    if (pieces := pieces_of(frozen, quantiles)) is not None:
        frozen = Closed(frozen, pieces)
        quantiles = frozen.gaps.closed(quantiles)

    support = frozen.support()
    bounded = bool(np.isfinite(support[0])), bool(np.isfinite(support[1]))
    low, high = support if any(bounded) else frozen.ppf([0.25, 0.75])
    stretch = Stretch(bounded, low, high, np)
    lines = stretch.to_line(quantiles)
    usable = _is_resolved(stretch, lines)
    scores = scores[usable]
    lines = np.maximum.accumulate(lines[usable])
    if len(scores) < 8:
        raise ValueError("SciPy gives no usable quantiles for it")

    (low_scores, low_lines), (high_scores, high_lines) = (
        _tail(frozen, stretch, scores[::side], lines[::side], side) for side in (-1, 1)
    )
    scores = np.concatenate([low_scores[::-1], scores, high_scores])
    lines = np.concatenate([low_lines[::-1], lines, high_lines])
    return stretch, np.maximum.accumulate(PchipInterpolator(scores, lines)(score_grid())), pieces


def _is_resolved(stretch: Stretch, lines: np.ndarray) -> np.ndarray:
    """Whether x is far enough from a bound to keep several digits of its distance."""
    x = np.abs(stretch.to_support(lines))
    return (x < 1e290) & (stretch.log_slope(lines) > np.log(np.maximum(1e-11 * x, 1e-290)))


def _tail(
    frozen: FrozenLaw, stretch: Stretch, scores: np.ndarray, lines: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes beyond the last of those given, outward, from the integral of the density."""
    from scipy import special

    def log_density(y: np.ndarray) -> np.ndarray:
        values = frozen.logpdf(stretch.to_support(y)) + stretch.log_slope(y)
        return np.where(_is_resolved(stretch, y), values, np.nan)

    log_start = special.log_ndtr(-side * scores[-1])
    rate = (special.log_ndtr(-side * scores[-8]) - log_start) / abs(lines[-1] - lines[-8])
    # Beyond a gap, a little probability may be spread far more thinly than that before it.
    log_reach = max(8, np.log1p(50 * rate)) if isinstance(frozen, Closed) else 8
    distances = np.expm1(np.linspace(0, log_reach, 8001)) / rate
    logs = log_density(lines[-1] + side * distances)
    middles = log_density(lines[-1] + side * (distances[1:] + distances[:-1]) / 2)
    good = np.isfinite(logs[1:] + logs[:-1] + middles) & (logs[1:] > 2 * _SMALLEST_LOG_MASS)
    n_cells = int(np.argmin(np.append(good, False)))

    masses = np.array([log_start])
    if n_cells > 20 and logs[n_cells] < logs[n_cells - 20]:
        distances = distances[: n_cells + 1]
        logs = logs[: n_cells + 1]
        middles = middles[:n_cells]
        simpson = special.logsumexp([logs[1:], logs[:-1], middles + np.log(4)], axis=0)
        cells = simpson + np.log(np.diff(distances) / 6)
        rate = (logs[-21] - logs[-1]) / (distances[-1] - distances[-21])
        masses = np.logaddexp.accumulate(np.append(cells, logs[-1] - np.log(rate))[::-1])[::-1]
        masses += log_start - masses[0]
    # Where the density gives out, the tail goes on as a power law in x.
    further = np.linspace(0, 1 - _SMALLEST_LOG_MASS, 1000)[1:]
    distances = np.append(distances[: len(masses)], distances[len(masses) - 1] + further / rate)
    outward = -special.ndtri_exp(np.append(masses, masses[-1] - further))
    rising = np.diff(outward) > 1e-9
    return side * outward[1:][rising], lines[-1] + side * distances[1:][rising]


def tabulate_discrete(frozen: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values that matter, and the normal scores at which each gives way to the next."""
    from scipy import special

    if hasattr(frozen.dist, "xk"):
        atoms = frozen.dist.xk + (frozen.support()[0] - frozen.dist.xk[0])
        log_masses = np.log(frozen.dist.pk)
    else:
        centre = float(frozen.median())
        low, high = (_last_atom(frozen, centre, side) for side in (-1, 1))
        atoms = centre + np.arange(round(low - centre), round(high - centre) + 1)
        log_masses = frozen.logpmf(atoms)
    matters = log_masses > _SMALLEST_LOG_MASS
    atoms = atoms[matters].astype(np.float64)
    log_masses = log_masses[matters]
    below = np.logaddexp.accumulate(log_masses)[:-1]
    above = np.logaddexp.accumulate(log_masses[::-1])[-2::-1] if len(atoms) > 1 else below
    return atoms, np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))


def _last_atom(frozen: FrozenLaw, centre: float, side: int) -> float:
    bound = frozen.support()[side > 0]
    distance = 16
    while distance < abs(bound - centre):
        if frozen.logpmf(centre + side * distance) < _SMALLEST_LOG_MASS:
            return centre + side * distance
        if distance >= _MAX_ATOMS:
            raise ValueError(f"its tail spans over {_MAX_ATOMS:,} values; use a continuous law")
        distance *= 2
    return bound
