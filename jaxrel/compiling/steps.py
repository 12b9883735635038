"""A program as Python runs it: pieces, callouts, and the control flow around those.

Values live in numbered slots, of which each has one place that writes it.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.compiling.callout import Answer
from jaxrel.compiling.executable import Executable
from jaxrel.compiling.interpreter.routine import Routine, on_host

Slots = tuple[int, ...]
Values = dict[int, Any]


class Donation(NamedTuple):
    """An argument that a piece overwrites, and the slots that may still need the same array."""

    position: int
    rivals: Slots


class Piece(NamedTuple):
    """Compiled code."""

    executable: Executable
    inputs: Slots
    outputs: Slots
    donations: tuple[Donation, ...]

    @property
    def executables(self) -> list[Executable]:
        return [self.executable]

    def run(self, values: Values, answer: Answer) -> None:
        arguments = _read(values, self.inputs)
        for position, rivals in self.donations:
            if any(values.get(slot) is arguments[position] for slot in rivals):
                arguments[position] = np.array(arguments[position])
        _write(values, self.outputs, self.executable.call(*arguments))


class Interpreted(NamedTuple):
    """A piece that NumPy runs."""

    routine: Routine
    inputs: Slots
    outputs: Slots
    input_dtypes: list[Any]
    executables: list[Executable]

    def run(self, values: Values, answer: Answer) -> None:
        arguments = map(on_host, _read(values, self.inputs), self.input_dtypes)
        with np.errstate(all="ignore"):
            _write(values, self.outputs, self.routine(*arguments))


class Callout(NamedTuple):
    """A request to whoever runs the program."""

    request: Hashable
    inputs: Slots
    outputs: Slots

    def run(self, values: Values, answer: Answer) -> None:
        _write(values, self.outputs, answer(self.request, *_read(values, self.inputs)))


class Block(NamedTuple):
    """Steps in turn, and the slots that hold what they come to."""

    steps: Sequence[Any]
    results: Slots

    def evaluated(self, values: Values, answer: Answer) -> list[Any]:
        for step in self.steps:
            step.run(values, answer)
        return _read(values, self.results)


class Loop(NamedTuple):
    """`outputs` are the loop's carry, whose first entry says whether to go on."""

    inputs: Slots
    outputs: Slots
    body: Block

    def run(self, values: Values, answer: Answer) -> None:
        _write(values, self.outputs, _read(values, self.inputs))
        while np.asarray(values[self.outputs[0]]):
            _write(values, self.outputs, self.body.evaluated(values, answer))


class Branch(NamedTuple):
    """The case whose number is in the slot `choice`."""

    choice: int
    outputs: Slots
    cases: tuple[Block, ...]

    def run(self, values: Values, answer: Answer) -> None:
        case = self.cases[int(np.asarray(values[self.choice]))]
        _write(values, self.outputs, case.evaluated(values, answer))


def _read(values: Values, slots: Slots) -> list[Any]:
    return [values[slot] for slot in slots]


def _write(values: Values, slots: Slots, arrays: Sequence[Any]) -> None:
    values.update(zip(slots, arrays, strict=True))


def steps_in(block: Block) -> Iterator[Any]:
    """All of them at any depth, whether or not a run comes to them."""
    for step in block.steps:
        yield step
        if isinstance(step, Loop):
            yield from steps_in(step.body)
        elif isinstance(step, Branch):
            for case in step.cases:
                yield from steps_in(case)
