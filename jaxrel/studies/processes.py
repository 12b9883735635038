"""The processes of `jax.distributed` that make one study together."""

import dataclasses
import json
from collections.abc import Mapping

import jax
import numpy as np

from jaxrel.studies import identity


@dataclasses.dataclass(frozen=True)
class Team:
    """By default, this process alone."""

    size: int = 1
    index: int = 0

    @classmethod
    def for_study(cls, description: Mapping[str, object], n_runs: int) -> "Team":
        """All processes, if they ask for the same study."""
        everyone = cls(jax.process_count(), jax.process_index())
        asked = [json.loads(x) for x in everyone.exchanged(json.dumps(description).encode())]
        is_same = not any(identity.difference(asked[0], other) for other in asked)
        return everyone if len(set(everyone.numbers(n_runs))) == 1 and is_same else cls()

    def numbers(self, own: int) -> list[int]:
        """Each process's number."""
        if self.size == 1:
            return [own]
        rows = _gathered(np.frombuffer(int(own).to_bytes(8, "little"), np.uint8))
        return [int.from_bytes(row.tobytes(), "little") for row in rows]

    def exchanged(self, own: bytes) -> list[bytes]:
        """Each process's bytes."""
        if self.size == 1:
            return [own]
        lengths = self.numbers(len(own))
        # Each size compiles, so there are few.
        rows = _gathered(np.frombuffer(own.ljust(1 << max(lengths).bit_length()), np.uint8))
        return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def _gathered(own: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(own)
