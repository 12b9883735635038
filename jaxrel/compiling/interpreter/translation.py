"""From equations to a `Routine`."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxrel.compiling.executable import Effort, Executable
from jaxrel.compiling.interpreter import rules
from jaxrel.compiling.interpreter.routine import (
    Function,
    Reader,
    Routine,
    Scan,
    While,
    by_xla,
    switch,
)
from jaxrel.tracing import jaxprs
from jaxrel.tracing.jaxprs import AnyJaxpr

_IDENTITIES = ("stop_gradient", "optimization_barrier", "copy")
_LARGEST_CONSTANT = 2**12  # Larger ones are made anew in each run, to keep the folder small.


class _Call(NamedTuple):
    function: Function
    arguments: Sequence[int]
    result: int


class Translation:
    """Collects calls on numbered values, of which the first are the routine's arguments.

    Attributes:
        executables: of the equations without a rule, also those in nested routines.
    """

    def __init__(self, n_arguments: int, executables: list[Executable]) -> None:
        self.executables = executables
        self._n_arguments = n_arguments
        self._n_values = n_arguments
        self._constants: dict[int, Any] = {}
        self._calls: list[_Call] = []

    def constant(self, value: Any, dtype: Any) -> int:
        """A value that is the same in every run."""
        number = self._new_value()
        # A view would come back from disk in another layout, which may be summed in another order.
        is_array = isinstance(dtype, np.dtype)
        self._constants[number] = np.array(value, dtype, order="C") if is_array else value
        return number

    def add(self, equation: JaxprEqn, arguments: Sequence[int]) -> Sequence[int]:
        """The numbers of the equation's results."""
        name = equation.primitive.name
        if name in _IDENTITIES:
            return arguments
        if name in jaxprs.CALLS:
            (inner,) = jaxprs.inner_jaxprs(equation)
            return self.inlined(inner, arguments)
        if name == "cond" and (case := self._known_case(equation, arguments[0])) is not None:
            return self.inlined(equation.params["branches"][case], arguments[1:])
        if name == "platform_index":  # Only such a conditional reads it.
            return [self.constant(0, np.dtype(np.int32))]
        if (function := rules.function_for(equation)) is None:
            function = self._control_flow(equation) or self._compiled(equation)
            return self._unpacked(function, arguments, len(equation.outvars))
        if equation.primitive.multiple_results:
            return self._unpacked(function, arguments, len(equation.outvars))
        result: Any = equation.outvars[0].aval
        if result.size <= _LARGEST_CONSTANT and all(x in self._constants for x in arguments):
            with np.errstate(all="ignore"):
                value = function(*(self._constants[x] for x in arguments))
            return [self.constant(value, result.dtype)]
        return [self._called(function, arguments)]

    def inlined(self, closed: AnyJaxpr, arguments: Sequence[int]) -> list[int]:
        """The same for a whole jaxpr."""
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[variable] = self.constant(value, variable.aval.dtype)

        def number_of(atom: Any) -> int:
            dtype = atom.aval.dtype
            return self.constant(atom.val, dtype) if isinstance(atom, Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            results = self.add(equation, list(map(number_of, equation.invars)))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(number_of, jaxpr.outvars))

    def finished(self, results: Sequence[int]) -> Routine:
        """Without the calls that no result needs.

        A value's register is used again after its last reader, which frees its memory in time to
        stay in the processor's cache.
        """
        registers: list[Any] = []
        places = {number: number for number in range(self._n_arguments)}
        free: list[int] = []

        def place_of(number: int) -> int:
            if number not in places and free and number not in self._constants:
                places[number] = free.pop()
            elif number not in places:
                places[number] = self._n_arguments + len(registers)
                registers.append(self._constants.get(number))
            return places[number]

        def reader_of(numbers: Sequence[int]) -> Reader:
            own = [place_of(number) for number in numbers]
            if len(own) > 1:
                return itemgetter(*own)
            return itemgetter(slice(own[0], own[0] + 1) if own else slice(0))

        read_results = reader_of(results)
        instructions = []
        for function, arguments, result in reversed(self._calls):
            if (target := places.pop(result, None)) is not None:
                free.append(target)
                instructions.append((function, reader_of(arguments), target))
        return Routine(registers, instructions[::-1], read_results)

    def _new_value(self) -> int:
        self._n_values += 1
        return self._n_values - 1

    def _called(self, function: Function, arguments: Sequence[int]) -> int:
        self._calls.append(_Call(function, arguments, self._new_value()))
        return self._calls[-1].result

    def _unpacked(self, function: Function, arguments: Sequence[int], n_results: int) -> list[int]:
        together = self._called(function, arguments)
        return [self._called(itemgetter(number), [together]) for number in range(n_results)]

    def _known_case(self, equation: JaxprEqn, choice: int) -> int | None:
        if (case := jaxprs.case_for_this_platform(equation)) is not None:
            return case
        return int(self._constants[choice]) if choice in self._constants else None

    def _nested(self, closed: AnyJaxpr) -> Routine:
        n_arguments = len(getattr(closed, "jaxpr", closed).invars)
        inner = Translation(n_arguments, self.executables)
        return inner.finished(inner.inlined(closed, range(n_arguments)))

    def _control_flow(self, equation: JaxprEqn) -> Function | None:
        name = equation.primitive.name
        settings = equation.params
        if name == "cond":
            return partial(switch, [self._nested(case) for case in settings["branches"]])
        if name == "while" and not settings["cond_jaxpr"].out_avals[0].shape:  # not under vmap
            goes_on, body = (self._nested(settings[x]) for x in ("cond_jaxpr", "body_jaxpr"))
            n_for_condition = settings["cond_nconsts"]
            return While(goes_on, body, n_for_condition, n_for_condition + settings["body_nconsts"])
        if name != "scan":
            return None
        if "num_carry" in settings:
            n_constants, n_carried = settings["num_consts"], settings["num_carry"]
        elif "ft_in" in settings:  # Newer JAX describes the operands as a tree.
            n_constants, n_carried, _ = map(len, settings["ft_in"].unpack())
        else:
            return None
        stacked: list[Any] = [x.aval for x in equation.outvars[n_carried:]]
        types = [(x.shape, x.dtype) for x in stacked]
        if not all(isinstance(dtype, np.dtype) for _, dtype in types):
            return None
        trips = range(settings["length"])[:: -1 if settings["reverse"] else 1]
        body = self._nested(settings["jaxpr"])
        return Scan(body, trips, n_constants, n_carried, types)

    def _compiled(self, equation: Any) -> Function:
        types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
        executable = Executable.of(lambda *x: jaxprs.applied(equation, x), types, Effort.LEAST)
        self.executables.append(executable)
        return partial(by_xla, executable)
