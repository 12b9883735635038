"""A study's runs, piece by piece: from its checkpoint, this process and the others."""

import dataclasses
import math

import jax
import numpy as np

from jaxrel.results import storage
from jaxrel.results.result import Result
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.slices import run_in_slices
from jaxrel.studies.checkpoint import Checkpoint
from jaxrel.studies.processes import Team
from jaxrel.studies.runners import Compiled, OneByOne

_ADDED_FIELDS = ("failure_samples", "_normal_failures", "_coordinates")


@dataclasses.dataclass
class Collection:
    """The runs from number 0 on. Of a team, only the first process has the checkpoint."""

    n_runs: int
    team: Team
    checkpoint: Checkpoint | None
    n_done: int = 0
    pieces: list[Result] = dataclasses.field(default_factory=list)

    def completed(self, runner: Compiled | OneByOne, bar: ProgressBar) -> Result:
        """All runs, in NumPy arrays with a leading axis."""
        self._resume()

        def advance(_: object, n_rounds: int, start: int, stop: int) -> int:
            more = min(self.team.numbers(min(int(stop - start), runner.most_rounds)))
            self._add_runs(runner, more * runner.runs_in_round)
            return n_rounds + more

        if self.n_done < self.n_runs:
            run_in_slices(
                advance,
                (runner.shared,),
                0,
                position=lambda n_rounds: (n_rounds, self.n_done >= self.n_runs),
                describe=lambda _: (self.n_done, self.n_runs, ""),
                bar=bar,
            )
        runs = self._all_pieces() if self.pieces[1:] else self.pieces[0]
        self.pieces.clear()
        return runs

    def _all_pieces(self) -> Result:
        """In the class of the newest. A user's class may have been undefined for older ones."""
        newest = self.pieces[-1]
        pieces = (_with_fields_of(newest, piece) for piece in self.pieces)
        tables = [dict(jax.tree.leaves_with_path(piece)) for piece in pieces]
        if any(table.keys() != tables[-1].keys() for table in tables):
            remedy = "Return the same fields from every run."
            if self.checkpoint:
                remedy = f"If it changed after {self.checkpoint.path} was begun, use a new file."
            raise ValueError(f"The runs' {type(newest).__name__}s differ in their fields. {remedy}")
        return jax.tree.map_with_path(
            lambda path, _: _joined(*(table[path] for table in tables)), newest
        )

    def _resume(self) -> None:
        stored = iter(self.checkpoint.stored() if self.checkpoint else ())
        while self.n_done < self.n_runs:
            first, content = next(stored, (self.n_runs, b""))
            if (first := self.team.numbers(first)[0]) > self.n_done:
                return
            self._take(first, self._decoded(self.team.exchanged(content)[0]))

    def _add_runs(self, runner: Compiled | OneByOne, most: int) -> None:
        team = self.team
        n_left = self.n_runs - self.n_done
        counts = team.numbers(min(most, math.ceil(n_left / team.size)))
        ends = np.minimum(self.n_done + np.cumsum([0, *counts]), self.n_runs).tolist()
        first, stop = ends[team.index : team.index + 2]
        if team.size == 1 and self.checkpoint is None:
            self._take(first, runner.runs(first, stop))
            return
        own = storage.as_bytes(runner.runs(first, stop)) if first < stop else b""
        for content in filter(None, team.exchanged(own)):
            first = self.n_done
            piece = self._decoded(content)
            if self.checkpoint:
                self.checkpoint.add(first, len(piece.log_pf), content)
            self._take(first, piece)

    def _decoded(self, content: bytes) -> Result:
        return storage.from_bytes(content, self.checkpoint.path if self.checkpoint else "A run")

    def _take(self, first: int, piece: Result) -> None:
        """Less any runs that are there already, or not wanted."""
        wanted = slice(self.n_done - first, self.n_runs - first)
        if count := len(piece.log_pf[wanted]):
            self.pieces.append(jax.tree.map(lambda leaf: leaf[wanted], piece))
            self.n_done += count


def _with_fields_of(newest: Result, piece: Result) -> Result:
    """Runs that an earlier release stored get NaN for the samples that it did not keep."""

    def unknown(leaf: np.ndarray) -> np.ndarray:
        return np.full((len(piece.log_pf), *leaf.shape[1:]), np.nan, leaf.dtype)

    names = [x for x in _ADDED_FIELDS if getattr(piece, x, True) is None and hasattr(newest, x)]
    return dataclasses.replace(
        piece, **{name: jax.tree.map(unknown, getattr(newest, name)) for name in names}
    )


def _joined(*pieces: np.ndarray) -> np.ndarray:
    """One field of all runs. Designs and histories differ in length, and are filled up with NaN."""
    shape = np.max([piece.shape for piece in pieces], axis=0)

    def filled(piece: np.ndarray) -> np.ndarray:
        if piece.shape[1:] == tuple(shape[1:]):
            return piece
        missing = [(0, 0), *((0, size) for size in (shape - piece.shape)[1:])]
        return np.pad(piece, missing, constant_values=np.nan if piece.dtype.kind == "f" else 0)

    return np.concatenate(list(map(filled, pieces)))
