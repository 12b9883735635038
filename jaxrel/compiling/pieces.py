"""The stretches between callouts as pieces, without what no result depends on."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax import Array

from jaxrel.compiling.executable import Effort, Executable
from jaxrel.compiling.interpreter.translation import Translation
from jaxrel.compiling.steps import Block, Branch, Donation, Interpreted, Loop, Piece, Slots
from jaxrel.compiling.unnesting import Operation, Unnested
from jaxrel.tracing import jaxprs

# A piece's work is in numbers computed, which take NumPy a nanosecond each. Compiling takes about a
# second, so with more work than this it repays within a few dozen calls.
_WORTH_COMPILING = 3e7
_WORK_OF_A_NUMPY_CALL = 1500
_WORTH_FULL_EFFORT = 1e8
_RUNS_IN_A_LOOP = 50  # such as ten steps of a chain in each of five levels
_WORTH_OVERWRITING = 2**15  # numbers, where a copy takes about as long as a piece's call


def in_pieces(program: Unnested, effort: Effort | None) -> Block:
    """The program's body, with pieces in place of its operations.

    Without an `effort`, each piece gets what its work deserves, which may be no compiling at all.
    """
    body, _ = _pruned(program.body)
    # Whoever passed an argument may use it again.
    return _Compiler(program, effort).block(body, {*program.inputs, *program.constants}, n_runs=1)


def _pruned(block: Block) -> tuple[Block, set[int]]:
    """The steps that matter, and the slots that must hold their values on entry."""
    needed = set(block.results)
    steps = []
    for step in reversed(block.steps):
        has_effects = isinstance(step, Operation) and step.equation.effects
        if has_effects or not needed.isdisjoint(step.outputs):
            step = _with_outputs(step, [slot in needed for slot in step.outputs])
            needed.difference_update(step.outputs)
            needed |= _read_by(step)
            steps.append(step)
    return Block(steps[::-1], block.results), needed


def _with_outputs(step: Any, is_wanted: list[bool]) -> Any:
    def wanted(slots: Slots) -> Slots:
        return tuple(itertools.compress(slots, is_wanted))

    def for_wanted(block: Block) -> tuple[Block, set[int]]:
        return _pruned(Block(block.steps, wanted(block.results)))

    if isinstance(step, Branch):
        cases = tuple(for_wanted(case)[0] for case in step.cases)
        return Branch(step.choice, wanted(step.outputs), cases)
    if not isinstance(step, Loop):
        return step
    is_wanted[0] = True
    while True:  # The body may need more of the carry than what follows the loop does.
        body, needed = for_wanted(step.body)
        if needed.intersection(step.outputs) <= set(wanted(step.outputs)):
            return Loop(wanted(step.inputs), wanted(step.outputs), body)
        is_wanted = [
            was or slot in needed for was, slot in zip(is_wanted, step.outputs, strict=True)
        ]


def _read_by(step: Any) -> set[int]:
    """The slots from outside a step that it reads."""
    if isinstance(step, Branch):
        return {step.choice}.union(*map(read_in, step.cases))
    if isinstance(step, Loop):
        return set(step.inputs) | (read_in(step.body) - set(step.outputs))
    return set(step.inputs)


def read_in(block: Block) -> set[int]:
    """The slots that must hold their values when a block is entered."""
    needed = set(block.results)
    for step in reversed(block.steps):
        needed.difference_update(step.outputs)
        needed |= _read_by(step)
    return needed


class _Compiler:
    def __init__(self, program: Unnested, effort: Effort | None) -> None:
        self._types = program.types
        self._constants = program.constants
        self._effort = effort

    def block(self, block: Block, needed_after: set[int], n_runs: int) -> Block:
        needed = needed_after | set(block.results)
        steps: list[Any] = []
        for run in reversed(_runs(block.steps)):
            steps.append(self._step(run, needed, n_runs))
            needed = needed.difference(steps[-1].outputs) | read_in(Block(run, ()))
        return Block(steps[::-1], block.results)

    def _step(self, run: list[Any], needed_after: set[int], n_runs: int) -> Any:
        step = run[0]
        if isinstance(step, Operation):
            return self._piece(run, needed_after, n_runs)
        around = needed_after.difference(step.outputs)
        if isinstance(step, Branch):
            cases = tuple(self.block(case, around, n_runs) for case in step.cases)
            return step._replace(cases=cases)
        if isinstance(step, Loop):
            for_next_trip = read_in(step.body).difference(step.outputs)
            body = self.block(step.body, around | for_next_trip, _RUNS_IN_A_LOOP)
            return step._replace(body=body)
        return step

    def _piece(
        self, operations: list[Operation], needed_after: set[int], n_runs: int
    ) -> Piece | Interpreted:
        made = _in_order(slot for each in operations for slot in each.outputs)
        read = _in_order(slot for each in operations for slot in each.inputs)
        outside = set(read).difference(made, self._constants)
        inputs = tuple(slot for slot in read if slot in outside)
        outputs = tuple(slot for slot in made if slot in needed_after)
        loads = [jaxprs.load_of(each.equation) for each in operations]
        effort = self._effort or effort_for(loads, n_runs)
        if any(x.equation.effects for x in operations):  # NumPy would drop those without results.
            effort = effort or Effort.LEAST
        if effort is None:
            return self._interpreted(operations, inputs, outputs)

        def piece(*arrays: Array) -> list[Array]:
            values = self._constants | dict(zip(inputs, arrays, strict=True))
            for equation, arguments, results in operations:
                found = jaxprs.applied(equation, [values[slot] for slot in arguments])
                values.update(zip(results, found, strict=True))
            return [values[slot] for slot in outputs]

        donations = self._donations(operations, inputs, outputs, needed_after)
        executable = Executable.of(
            piece,
            [jax.ShapeDtypeStruct(self._types[x].shape, self._types[x].dtype) for x in inputs],
            effort,
            tuple(each.position for each in donations),
        )
        return Piece(executable, inputs, outputs, donations)

    def _interpreted(
        self, operations: list[Operation], inputs: Slots, outputs: Slots
    ) -> Interpreted:
        translation = Translation(len(inputs), executables=[])
        numbers = {slot: number for number, slot in enumerate(inputs)}
        for equation, arguments, results in operations:
            for slot in arguments:
                if slot not in numbers:
                    value = self._constants[slot]
                    numbers[slot] = translation.constant(value, self._types[slot].dtype)
            found = translation.add(equation, [numbers[slot] for slot in arguments])
            numbers.update(zip(results, found, strict=True))
        routine = translation.finished([numbers[slot] for slot in outputs])
        dtypes = [self._types[slot].dtype for slot in inputs]
        return Interpreted(routine, inputs, outputs, dtypes, translation.executables)

    def _donations(
        self, operations: list[Operation], inputs: Slots, outputs: Slots, needed_after: set[int]
    ) -> tuple[Donation, ...]:
        """A chain's step writes a few rows of a large array, which must not be copied for that."""
        donations = []
        for equation, arguments, results in operations:
            if equation.primitive.name != "dynamic_update_slice" or results[0] not in outputs:
                continue
            slot = arguments[0]
            shape = self._types[slot].shape
            is_free = slot in inputs and slot not in needed_after
            if is_free and math.prod(shape) >= _WORTH_OVERWRITING:
                others = needed_after.union(inputs).difference(outputs, [slot])
                rivals = tuple(x for x in sorted(others) if self._types[x].shape == shape)
                donations.append(Donation(inputs.index(slot), rivals))
        return tuple(_in_order(donations))


def _runs(steps: Sequence[Any]) -> list[list[Any]]:
    """Operations in a row go together, and any other step stands alone."""
    runs: list[list[Any]] = []
    for step in steps:
        if runs and isinstance(step, Operation) and isinstance(runs[-1][0], Operation):
            runs[-1].append(step)
        else:
            runs.append([step])
    return runs


def _in_order(things: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(things))


def effort_for(loads: Sequence[tuple[float, float]], n_runs: int = 1) -> Effort | None:
    """For a piece whose equations have these loads, run so often. None leaves it to NumPy."""
    n_calls, work = map(sum, zip(*loads, strict=True))
    if work * n_runs >= _WORTH_COMPILING:
        return Effort.FULL if work >= _WORTH_FULL_EFFORT else Effort.SOME
    # That leaves long loops over small arrays, which any compiled code runs quickly.
    return Effort.LEAST if work + _WORK_OF_A_NUMPY_CALL * n_calls >= _WORTH_COMPILING else None
