"""The model of a design's g, kept up to date: one for g, or one for each of its components."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.active.calibration import Calibration
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.discrete import staircases_of
from jaxrel.active.flags import flags_border_zero
from jaxrel.active.input_tables import spaces_of
from jaxrel.model.black_box import BlackBox
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import limit_state_of
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.gaussian_process import Kriging
from jaxrel.surrogates.latent import LatentModel, Member
from jaxrel.surrogates.scaling import jumps_at_zero, rests_at_zero
from jaxrel.surrogates.selection import Fitter
from jaxrel.surrogates.system import SystemModel

# Of earlier evaluations, a process takes this many: its cost grows as the cube.
_MOST_EARLIER = 256
# More outputs of one call than this share their length scales, and then cost little more than one.
_MOST_SEPARATE = 12
# The group of all components that are JAX code. They are evaluated at every point.
_COMPILED = -1


class _Part(NamedTuple):
    """What one member models."""

    columns: list[int]  # of the sources' table; none for g as a whole
    group: int  # the source that is asked for them, or `_COMPILED`
    fitter: Fitter
    calibration: Calibration


class Emulator:
    """Fits each member to its own calls, and holds its errors to its record.

    Args:
        new_fitter: makes the fitter of one member, given its number of outputs.
        by_component: whether a system gets a model for each component, if the earlier evaluations
            hold their values.
    """

    def __init__(
        self,
        design: ExperimentalDesign,
        new_fitter: Callable[[int], Fitter],
        by_component: bool = True,
    ) -> None:
        self._design = design
        self._limit_state = limit_state_of(design.problem)
        is_split = by_component and self._limit_state.width > 1
        plan = [(list[int](), _COMPILED)]
        if is_split and design.log.was_asked.any(axis=1).all():
            plan = _members_for(self._limit_state)
        self._parts = [
            _Part(columns, group, new_fitter(max(len(columns), 1)), Calibration())
            for columns, group in plan
        ]
        self._members: list[Member] = []

    def fit(self, tune: bool) -> LatentModel:
        """To the design as it is now."""
        self._members = [
            part.fitter.fit(*self._training_set(part), tune).inflated(part.calibration.inflation)
            for part in self._parts
        ]
        if not self._parts[0].columns or self._design.log.is_all_skipped:
            return self._members[0]
        points, values = self._design.training_set(_MOST_EARLIER)
        return SystemModel(
            points=points,
            values=values,
            members=tuple(self._members),
            nodes=np.array(self._limit_state.nodes(self.outputs), np.int32),
            groups=np.array([part.group for part in self._parts], np.int32),
        )

    @property
    def members(self) -> list[Member]:
        """As last fitted."""
        return self._members

    @property
    def outputs(self) -> list[int]:
        """For each of the sources' columns, the members' output that models it, if any do."""
        if not self._parts[0].columns or self._design.log.is_all_skipped:
            return []
        modelled = [column for part in self._parts for column in part.columns]
        return [modelled.index(column) for column in _original_columns(self._limit_state)]

    def observe(self) -> bool:
        """Test the last fit against the calls made since. Whether any was a surprise."""
        was_surprised = False
        for part, member in zip(self._parts, self._members, strict=True):
            points, values = (table[len(member.points) :] for table in self._training_set(part))
            if len(points):
                mean, std = member.latent(points)
                errors = member.to_latent(values) - mean
                was_surprised |= part.calibration.observe(errors, std / member.inflation)
        return was_surprised

    def observe_left_out(self) -> None:
        """Test the last fit by leave-one-out, for want of new calls."""
        for part, member in zip(self._parts, self._members, strict=True):
            errors, std = member.leave_one_out()
            nearest = np.argsort(np.abs(member.values).reshape(len(errors), -1).min(axis=1))
            rows = [row for row in nearest[::-1] if np.isfinite(errors[row]).all()]
            part.calibration.observe(errors[rows], std[rows] / member.inflation)

    def is_rough(self) -> bool:
        """Whether some member smooths over a jump, beside which it is falsely sure."""
        design = self._design
        if rests_at_zero(design.values) or flags_border_zero(design):
            return True
        staircases = staircases_of(design.problem)
        takes_values = all(isinstance(member, Kriging) for member in self._members)
        if any(x.is_coarse and not (x.is_independent and takes_values) for x in staircases):
            return True
        places = spaces_of(design.problem, design.squeezes)[0].features
        return any(
            jumps_at_zero(places(member.points), column)
            for member in self._members
            for column in _columns_as_judged(member)
        )

    def wanted(self, model: LatentModel, points: np.ndarray) -> np.ndarray | None:
        """(n, sources): the black boxes whose answers may change the system's sign at `points`."""
        if not isinstance(model, SystemModel) or len(set(model.groups)) == 1:
            return None
        scores = np.divide(*model.latent_columns(points))
        group_of = model.groups[model.member_of]
        deciding = group_of[model.logic.deciding(scores)]
        is_doubtful = np.abs(scores) < BAND
        wanted = np.ones((len(points), len(self._limit_state.sources)), bool)
        for source, original in enumerate(self._limit_state.originals):
            if original in model.groups:
                is_own = is_doubtful & (group_of == original)[None]
                wanted[:, source] = deciding == original
                # It matters if it decides the sign while the other doubtful ones all go one way.
                for others in (-1.0, 1.0):
                    signs = np.where(is_doubtful, others, scores)
                    low, high = (model.logic.value(np.where(is_own, x, signs)) for x in (-1, 1))
                    wanted[:, source] |= (low <= 0) != (high <= 0)
        return wanted

    def _training_set(self, part: _Part) -> tuple[np.ndarray, np.ndarray]:
        if not part.columns or self._design.log.is_all_skipped:
            return self._design.training_set(_MOST_EARLIER)
        points, table = self._design.component_set(part.columns, _MOST_EARLIER)
        return points, table if len(part.columns) > 1 else table[:, 0]


def _columns_as_judged(member: Member) -> list[np.ndarray]:
    """On the latent scale, where an exponential is no jump. But a warp must not hide a flag."""
    n_points = len(member.values)
    latent = member.to_latent(member.values).reshape(n_points, -1).T
    own = member.values.reshape(n_points, -1).T
    return [*latent, *(x for x in own if np.sum(np.abs(x) == np.abs(x).max()) > 2)]


def _original_columns(limit_state: LimitState) -> list[int]:
    """For each column, the first that the same function fills."""
    starts = np.cumsum([0, *(source.width for source in limit_state.sources)])
    return [
        int(starts[original] + offset)
        for source, original in zip(limit_state.sources, limit_state.originals, strict=True)
        for offset in range(source.width)
    ]


def _members_for(limit_state: LimitState) -> list[tuple[list[int], int]]:
    """Each one's columns and group."""
    groups = [
        index if isinstance(source.function, BlackBox) else _COMPILED
        for index, source in enumerate(limit_state.sources)
        for _ in range(source.width)
    ]
    by_group: dict[int, list[int]] = {}
    for column in sorted(set(_original_columns(limit_state))):
        by_group.setdefault(groups[column], []).append(column)
    return [
        (member, group)
        for group, columns in by_group.items()
        for member in ([columns] if len(columns) > _MOST_SEPARATE else [[x] for x in columns])
    ]
