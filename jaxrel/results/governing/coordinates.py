"""Which coordinates of standard normal space belong to which input, as a result remembers it."""

import dataclasses
import itertools
import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.distribution import Distribution
from jaxrel.record import Fields, Record

_TUPLES = {"sizes": "int32", "are_marginal": "bool", "members": "int32"}
_STEP = 1e-5  # of the differences that give a t copula's Jacobian


class Coordinates(Record):
    """An entry is an input of a list, a random input of a dict, or the only input.

    Attributes:
        is_named: whether the inputs are a dict.
        sizes: each entry's number of coordinates.
        are_marginal: whether each of its values is a function of one normal score.
        members, factor, freedom: those of the inputs' `Coupling`, if they have one.
    """

    is_named: bool = dataclasses.field(metadata={"static": True})
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    are_marginal: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    members: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    factor: Any = None
    freedom: Any = None

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        starts = [start for start, _ in inputs.with_starts()]
        sizes = [b - a for a, b in itertools.pairwise([*starts, inputs.dimension])]
        pairs = zip(sizes, inputs.entries, strict=True)
        shown = [(size, entry) for size, entry in pairs if size or inputs.listed]
        coupling = inputs.coupling()
        return cls(
            is_named=inputs.names is not None,
            sizes=tuple(size for size, _ in shown),
            are_marginal=tuple(isinstance(entry, Distribution) for _, entry in shown),
            **({} if coupling is None else vars(jax.lax.stop_gradient(coupling))),
        )

    def scores(self, points: np.ndarray) -> np.ndarray:
        """The inputs' own normal scores at independent `points` (n, dimension).

        This is `Coupling.couple` in NumPy, since a callback cannot use JAX.
        """
        if self.factor is None:
            return points
        members = list(self.members)
        scores = points.copy()
        if self.freedom is None:
            scores[:, members] = points[:, members] @ self.factor.T
            return scores
        from scipy.special import ndtr, ndtri, stdtr, stdtrit

        own = points[:, members]
        freedoms = self.freedom + np.arange(len(members))
        ratios = -np.sign(own) * stdtrit(freedoms, ndtr(-np.abs(own))) / np.sqrt(freedoms)
        growth = np.sqrt(1 + ratios**2)
        spherical = ratios * np.cumprod(growth, axis=1) / growth
        mixed = np.sqrt(self.freedom) * spherical @ self.factor.T
        scores[:, members] = -np.sign(mixed) * ndtri(stdtr(self.freedom, -np.abs(mixed)))
        return scores

    def in_own_scores(self, normal: np.ndarray, point: np.ndarray) -> np.ndarray:
        """A unit `normal` of the limit state at `point`, as one among the inputs' own scores."""
        if self.factor is None or not np.isfinite(normal + point).all():
            return normal
        members = list(self.members)
        steps = _STEP * np.eye(len(point))[members]
        slopes = (self.scores(point + steps) - self.scores(point - steps))[:, members] / (2 * _STEP)
        gradient = normal.copy()
        gradient[members] = np.linalg.solve(slopes, normal[members])
        return gradient / np.linalg.norm(gradient)

    def of_columns(self, point: Any) -> np.ndarray:
        """For each number of a physical `point`, the score that it is a function of, or −1."""
        counts = [1] * len(self.sizes) if self._is_list else map(_count, self._entries(point))
        parts = zip(self._starts, counts, self.are_marginal, strict=False)
        return np.concatenate([np.where(own, at + np.arange(n), -1) for at, n, own in parts])

    def by_input(self, numbers: Any, point: Any) -> Any:
        """`numbers` (..., dimension) in the form of a physical `point`.

        An input that has more values than coordinates, such as a field, gets one for each of the
        latter.
        """
        if self._is_list:
            is_random = np.array(self.sizes) > 0
            places = np.where(is_random, list(self._starts)[:-1], 0)
            return numbers[..., places] * np.broadcast_to(
                is_random.astype(numbers.dtype), (*numbers.shape[:-1], len(places))
            )
        parts = []
        entries = self._entries(point)
        for start, size, entry in zip(self._starts, self.sizes, entries, strict=False):
            fits = not isinstance(entry, Mapping) and _count(entry) == size
            shape = entry.shape if fits else (size,)
            parts.append(numbers[..., start : start + size].reshape(numbers.shape[:-1] + shape))
        return OrderedDict(zip(point, parts, strict=True)) if self.is_named else parts[0]

    @property
    def _starts(self) -> Iterator[int]:
        return itertools.accumulate(self.sizes, initial=0)

    @property
    def _is_list(self) -> bool:
        return not self.is_named and len(self.sizes) > 1

    def _entries(self, point: Any) -> list[Any]:
        return list(point.values()) if self.is_named else [point]

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        return fields | {name: np.array(fields[name], _TUPLES[name]) for name in _TUPLES}

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        tuples = {name: tuple(fields[name].tolist()) for name in _TUPLES}
        return fields | tuples | {"is_named": bool(fields["is_named"])}


def _count(entry: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(entry))
