"""What SuSI's levels move along: an input, or the scale of standard normal space.

An axis has a coordinate that grows toward safety. Its `Span` is found at the start of a run.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.parameters import as_float
from jaxrel.runtime.model import Model, recorded, uncounted
from jaxrel.runtime.nans import Counts, counts_of_nans
from jaxrel_kernels import tails
from jaxrel_kernels.moves import Evaluation

# A random variable is covered out to this score, beyond which lies a probability of 3e-14.
REACH = 7.5
_N_DIRECTION_VALUES = 5  # the ends, the middle, and one in each half to show a turn there
_SCALES = 1.4 ** np.arange(9)  # up to 15, where even β = 10 is less than one standard deviation
_ENOUGH_FAILURES = 0.25  # of the probes, for a first level to fail at about the rate p0

Nominal = Distribution | Array | np.ndarray
"""The variable's own distribution or value."""


class Span(NamedTuple):
    """The coordinates to cover. The variable's value rises with the coordinate if `sign` is 1."""

    start: Array
    end: Array
    sign: Array
    is_monotone: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VariableAxis:
    """Without bounds the coordinate is ± the variable's normal score; with them, ± its value."""

    nominal: Any  # a `Nominal`, which is a distribution unless there are bounds
    bounds: Array | np.ndarray | None  # (2,)
    grows: Array | np.bool_ | None  # whether failure grows with the variable; None to find out
    column: int = dataclasses.field(metadata={"static": True})
    column_holds_value: bool = dataclasses.field(metadata={"static": True})
    whole: bool = dataclasses.field(metadata={"static": True})
    # q must be followed to a few hundredths of pf, so a budget is planned for a pf of 1e-8.
    decades_in_budget: ClassVar[float] = 10.5

    def value(self, coordinate: Array, sign: Array) -> Array:
        signed = sign * coordinate
        return self.nominal.from_normal(signed) if self.bounds is None else signed

    def coordinate(self, value: Array, sign: Array) -> Array:
        return sign * (self.nominal.to_normal(value) if self.bounds is None else value)

    def placed(self, points: Array, coordinate: Array, sign: Array) -> Array:
        """`points` (n, dimension) as g receives them at this coordinate."""
        entry = sign * coordinate
        if self.bounds is not None and not self.column_holds_value:
            entry = self.nominal.to_normal(entry)
        is_variable = np.arange(points.shape[1])[None] == self.column
        return jnp.where(is_variable, jnp.reshape(entry, (-1, 1)), points)

    def at_scores(self, points: Array, scores: Array) -> Array:
        """`points` as g receives them where the variable has these scores under its own law."""
        if not self.column_holds_value:
            return points.at[:, self.column].set(scores)
        is_random = isinstance(self.nominal, Distribution)
        values = self.nominal.from_normal(scores) if is_random else as_float(self.nominal)
        return points.at[:, self.column].set(values)

    def log_weight(self, here: Array, there: Array, sign: Array) -> Array:
        """In pf, of what is seen `here` and no longer `there`. A constant's whole curve counts."""
        if not isinstance(self.nominal, Distribution):
            return jnp.zeros_like(here)
        halfway = self.value((here + there) / 2, sign)
        return tails.log_cdf(sign * self.nominal.to_normal(halfway))

    def n_survey_calls(self, n_probes: int) -> int:
        return _N_DIRECTION_VALUES * n_probes

    def survey(self, model: Model, probes: Array) -> tuple[Span, Counts]:
        """Try the probes across the range, to see which way g goes, and whether it turns.

        The counts are the (NaNs, calls) in the middle of the range.
        """
        low, high = as_float([-REACH, REACH] if self.bounds is None else self.bounds)
        places = jnp.linspace(low, high, _N_DIRECTION_VALUES)
        places = jnp.repeat(jnp.round(places) if self.whole else places, len(probes))
        points = jnp.tile(probes, (_N_DIRECTION_VALUES, 1))
        found = recorded(model, uncounted(model).evaluate(self.placed(points, places, as_float(1))))
        values = found.values.reshape(_N_DIRECTION_VALUES, -1)
        if model.on_nan == "skip":
            values = _with_gaps_filled(values)
        values = jnp.nan_to_num(values) / 4  # So that differences of the largest stay finite.
        grows = self.grows
        if grows is None:
            grows = jnp.sum(jnp.sign(values[-1] - values[0])) < 0
        sign = jnp.where(grows, as_float(-1), 1)
        is_monotone = _looks_monotone(values, grows)
        start = jnp.where(grows, -high, low)
        end = jnp.where(grows, -low, high)
        first = _N_DIRECTION_VALUES // 2 * len(probes)
        middle = Evaluation(*(x[first : first + len(probes)] for x in found))
        return Span(start, end, sign, is_monotone), counts_of_nans(middle)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScaleAxis:
    """g(u · scale), with 1/scale as the coordinate: the reliability index is linear in it."""

    start_scale: Array | np.ndarray | None  # None to find one
    whole: ClassVar[bool] = False
    decades_in_budget: ClassVar[float] = 7.5  # It has no tails of a variable to cover.

    def value(self, coordinate: Array, sign: Array) -> Array:
        return 1 / coordinate

    def placed(self, points: Array, coordinate: Array, sign: Array) -> Array:
        return points / coordinate

    def log_weight(self, here: Array, there: Array, sign: Array) -> Array:
        """Only what is seen at scale 1 is in pf."""
        return jnp.where(here >= 1, jnp.zeros_like(here), -jnp.inf)

    def n_survey_calls(self, n_probes: int) -> int:
        return (len(_SCALES) if self.start_scale is None else 1) * 2 * n_probes

    def survey(self, model: Model, probes: Array) -> tuple[Span, Counts]:
        """The span from the starting scale to 1, and the (NaNs, calls) at scale 1."""
        # Mirrored probes see both ends of every direction.
        probes = jnp.concatenate([probes, -probes])
        if self.start_scale is None:
            scale, plain = self._search(model, probes)
        else:
            scale = as_float(self.start_scale)
            plain = counts_of_nans(recorded(model, uncounted(model).evaluate(probes)))
        return Span(1 / scale, as_float(1), as_float(-1), jnp.bool_(True)), plain

    def _search(self, model: Model, probes: Array) -> tuple[Array, Counts]:
        """The smallest scale at which failure is common, if scaling helps at all."""
        scales = as_float(_SCALES)
        rank = round(_ENOUGH_FAILURES * len(probes))
        Trials = tuple[Array, Array, Array, Counts]

        def goes_on(trials: Trials) -> Array:
            index, counts, _, _ = trials
            return (index < len(scales)) & (counts.max() < rank)

        def try_next(trials: Trials) -> Trials:
            index, counts, quantiles, plain = trials
            found = recorded(model, uncounted(model).evaluate(probes * scales[index]))
            counts = counts.at[index].set(jnp.sum(found.values <= 0, dtype=jnp.int32))
            quantiles = quantiles.at[index].set(jnp.sort(found.values)[rank // 4])
            plain = jax.tree.map(partial(jnp.where, index == 0), counts_of_nans(found), plain)
            return index + 1, counts, quantiles, plain

        zero = jnp.int32(0)
        untried = jnp.zeros(len(scales), jnp.int32), jnp.full_like(scales, jnp.inf)
        _, counts, quantiles, plain = model.while_loop(
            goes_on, try_next, (zero, *untried, (zero, zero))
        )
        # If g is lowest at a middle scale, failure is a bounded patch, which scaling only shrinks.
        fallback = jnp.where(jnp.argmin(quantiles) == len(scales) - 1, len(scales) - 1, 0)
        best = jnp.where(2 * counts.max() >= rank, jnp.argmax(counts), fallback)
        return scales[best], plain


def _looks_monotone(values: Array, grows: Array | np.bool_) -> Array:
    """From g (places, probes). It may wobble at a few probes, but not at most, nor across 0."""
    toward_safety = jnp.where(grows, values[::-1], values)
    drop = lax.cummax(toward_safety, axis=0) - toward_safety
    # Less than 1% of g's range, or than its rounding, is no turn.
    turns = drop.max(axis=0) > 0.01 * jnp.ptp(values, axis=0) + 1e-5 * jnp.abs(values[0])
    fails_again = (toward_safety <= 0) & (toward_safety + drop > 0)
    return (2 * turns.sum(dtype=jnp.int32) <= values.shape[1]) & ~fails_again.any()


def _with_gaps_filled(values: Array) -> Array:
    """A skipped value (places, probes) takes that of a neighbouring place, and so shows no turn."""
    rows = list(values)
    for order in (range(1, len(rows)), range(len(rows) - 2, -1, -1)):
        for place in order:
            neighbour = rows[place - order.step]
            rows[place] = jnp.where(rows[place] == jnp.inf, neighbour, rows[place])
    return jnp.stack(rows)


def log_mass_safer_than(nominal: Nominal, value: Array, sign: Array) -> Array:
    """log P(the variable lies on the safe side of `value`), for a distribution or a number."""
    if isinstance(nominal, Distribution):
        return tails.log_cdf(-sign * nominal.to_normal(value))
    return jnp.where(sign * as_float(nominal) > sign * value, as_float(0), -jnp.inf)
