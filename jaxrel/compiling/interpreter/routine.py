"""A jaxpr as a list of NumPy calls, and the control flow around such lists.

Everything here can be pickled, and nothing writes to an array that it was given.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.compiling.executable import Executable

Function = Callable[..., Any]
Reader = Callable[[list[Any]], Sequence[Any]]
"""Picks some of the registers."""


class Routine(NamedTuple):
    """A function of arrays that returns a sequence of arrays.

    Attributes:
        registers: those that follow the arguments, with the constants in place.
        instructions: each a function, the reader of its arguments, and its result's register.
    """

    registers: list[Any]
    instructions: list[tuple[Function, Reader, int]]
    read_results: Reader

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        registers = [*arguments, *self.registers]
        for function, read, target in self.instructions:
            registers[target] = function(*read(registers))
        return self.read_results(registers)


def switch(cases: Sequence[Routine], choice: Any, *operands: Any) -> Sequence[Any]:
    """`lax.switch`, whose `choice` is already in range."""
    return cases[choice](*operands)


@dataclasses.dataclass(frozen=True)
class While:
    """Its operands are the condition's constants, the body's, and then the carry."""

    goes_on: Routine
    body: Routine
    n_for_condition: int
    n_constants: int

    def __call__(self, *operands: Any) -> Sequence[Any]:
        for_condition = operands[: self.n_for_condition]
        for_body = operands[self.n_for_condition : self.n_constants]
        carry: Sequence[Any] = operands[self.n_constants :]
        while self.goes_on(*for_condition, *carry)[0]:
            carry = self.body(*for_body, *carry)
        return carry


@dataclasses.dataclass(frozen=True)
class Scan:
    """Its operands are the constants, the carry, and then the arrays to go through."""

    body: Routine
    trips: range
    n_constants: int
    n_carried: int
    stacked_types: list[tuple[tuple[int, ...], np.dtype]]

    def __call__(self, *operands: Any) -> Sequence[Any]:
        constants = operands[: self.n_constants]
        carry: Sequence[Any] = operands[self.n_constants :][: self.n_carried]
        scanned = operands[self.n_constants + self.n_carried :]
        stacks = [np.empty(shape, dtype) for shape, dtype in self.stacked_types]
        for trip in self.trips:
            found = self.body(*constants, *carry, *[array[trip] for array in scanned])
            carry = found[: self.n_carried]
            for stack, row in zip(stacks, found[self.n_carried :], strict=True):
                stack[trip] = row
        return [*carry, *stacks]


def by_xla(executable: Executable, *operands: Any) -> list[Any]:
    """An equation for which there is no rule."""
    return [on_host(x, x.dtype) for x in executable.call(*operands)]


def on_host(value: Any, dtype: Any) -> Any:
    """As a NumPy array. A key stays JAX's."""
    return np.asarray(value, dtype) if isinstance(dtype, np.dtype) else value
