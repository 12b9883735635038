"""A model of each component, combined through the system's logic.

After Moustapha, Parisi, Marelli and Sudret, "Reliability analysis of arbitrary systems based on
active learning and global sensitivity analysis".
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.surrogates.compiled import Predictor, ValueFunction, values_at
from jaxrel.surrogates.latent import ErrorStructure, LatentModel, Member
from jaxrel.surrogates.model import without_padding
from jaxrel_kernels.polynomials import Table


class Logic(NamedTuple):
    """A system as a list of its nodes, each before its parts.

    A gate is (k, its number of parts), and a component is (0, its column).
    """

    nodes: tuple[tuple[int, int], ...]

    def value(self, columns: Table, xp: ModuleType = np) -> Table:
        """(n,) from `columns` (n, any). It rises with each of them."""
        return self.node_values(columns, xp)[0]

    def node_values(self, columns: Table, xp: ModuleType = np) -> list[Table]:
        """The system's, and then those of `LimitState.component_names`."""

        def values_of(nodes: Iterator[tuple[int, int]]) -> list[Table]:
            k, number = next(nodes)
            if not k:
                return [columns[:, number]]
            parts: list[list[Any]] = [values_of(nodes) for _ in range(number)]
            table = xp.stack([part[0] for part in parts])
            if k in (1, number):
                kth = table.min(axis=0) if k == 1 else table.max(axis=0)
            else:
                kth = xp.sort(table, axis=0)[k - 1]
            return [kth, *(each for part in parts for each in part)]

        return values_of(iter(self.nodes))

    def with_errors(self, mean: Table, std: Table, xp: ModuleType = np) -> tuple[Table, Table]:
        """The system's mean, and a std for which |mean| / std is the system's U.

        That U is how many standard deviations all components must move before the system changes
        its sign. It depends on no component's units.
        """
        value = self.value(mean, xp)
        score = self.value(mean / std, xp)
        is_zero = score == 0
        return value, xp.where(is_zero, std.min(axis=1), value / xp.where(is_zero, 1, score))

    def deciding(self, columns: np.ndarray) -> np.ndarray:
        """(n,): the column that the system's value is taken from."""
        return np.argmax(columns == self.value(columns)[:, None], axis=1)


class SystemModel(LatentModel):
    """Its `points` are those at which every component was evaluated.

    The members' outputs, end to end, are the columns that the nodes refer to.
    """

    members: tuple[Member, ...]
    nodes: np.ndarray  # of the `Logic`
    groups: np.ndarray  # (members,): those of one number are evaluated by one call

    @functools.cached_property
    def logic(self) -> Logic:
        return Logic(tuple(map(tuple, np.asarray(self.nodes).tolist())))

    @functools.cached_property
    def member_of(self) -> np.ndarray:
        """(columns,)"""
        widths = [member.values[0].size for member in self.members]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def label(self) -> str:
        return "; ".join(dict.fromkeys(member.label for member in self.members))

    def latent_columns(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every component's latent mean and standard deviation, (n, columns)."""
        return _side_by_side([member.latent(points) for member in self.members], np)

    def predicted_columns(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, on each component's own scale."""
        return _side_by_side([member.predict(points) for member in self.members], np)

    @property
    def latent_predictor(self) -> Predictor:
        def predictions(points: Any) -> Any:
            return self.logic.with_errors(*self.latent_columns(points))

        return predictions

    @property
    def latent_mean_function(self) -> ValueFunction:
        def mean(points: Any) -> Any:
            means = [values_at(member.latent_mean_function, points) for member in self.members]
            return self.logic.value(np.column_stack(means))

        return mean

    @property
    def predictor(self) -> Predictor:
        predictors = [member.predictor for member in self.members]
        return Partial(functools.partial(_predictions, self.logic), predictors)

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _of_deciding(self.logic, *self.predicted_columns(points), np)

    def error_structure(self, points: np.ndarray, capacity: int) -> ErrorStructure:
        deciding = self.member_of[self.logic.deciding(np.divide(*self.latent_columns(points)))]
        listed, owners = np.unique(deciding, return_inverse=True)
        structures = [self.members[i].error_structure(points, capacity) for i in listed]
        informs = self.groups[deciding][:, None] == self.groups[listed][None]
        return ErrorStructure([each.covariances[0] for each in structures], owners, informs)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        left_out = []
        for member in self.members:
            rows = {point.tobytes(): row for row, point in enumerate(member.points)}
            common = [rows[point.tobytes()] for point in self.points]
            errors, std = member.leave_one_out()
            left_out.append(((member.values - errors)[common], std[common]))
        mean, std = _of_deciding(self.logic, *_side_by_side(left_out, np), np)
        return self.values - mean, std

    def trimmed(self) -> Self:
        points, values = without_padding(self.points, self.values)
        members = tuple(member.trimmed() for member in self.members)
        groups = np.asarray(self.groups)
        return dataclasses.replace(
            self, points=points, values=values, members=members, groups=groups
        )


def _side_by_side(pairs: Sequence[tuple[Table, Table]], xp: ModuleType) -> tuple[Table, Table]:
    means, stds = zip(*pairs, strict=True)
    return xp.column_stack(means), xp.column_stack(stds)


def _of_deciding(logic: Logic, mean: Table, std: Table, xp: ModuleType) -> tuple[Table, Table]:
    """The system's value, with the error of the component that it is taken from."""
    value = logic.value(mean, xp)
    return value, xp.where(mean == value[:, None], std, 0).max(axis=1)


def _predictions(logic: Logic, predictors: list[Predictor], points: Array) -> tuple[Array, Array]:
    columns = _side_by_side([predictor(points) for predictor in predictors], jnp)
    return _of_deciding(logic, *columns, jnp)
