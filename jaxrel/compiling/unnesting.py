"""A jaxpr as steps on slots, with just the control flow opened up that holds a callout."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal

from jaxrel.compiling.callout import callout_p
from jaxrel.compiling.steps import Block, Branch, Callout, Loop, Slots
from jaxrel.tracing import jaxprs
from jaxrel.tracing.jaxprs import AnyJaxpr

# A piece of its own would copy each array that passes through one of these.
_ALWAYS_OPENED = ("custom_vmap_call",)


class Operation(NamedTuple):
    """An equation that is still to be compiled."""

    equation: JaxprEqn
    inputs: Slots
    outputs: Slots


class Unnested:
    """A jaxpr's `body`, whose arguments are in the slots `inputs`.

    Attributes:
        types: of each slot.
        constants: the values of the slots that nothing writes.
    """

    def __init__(self, jaxpr: AnyJaxpr) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self._has_callout: dict[int, bool] = {}
        self.inputs = self._new_slots(getattr(jaxpr, "jaxpr", jaxpr).invars)
        self.body = self._block(jaxpr, self.inputs)

    def _new_slots(self, variables: Sequence[Any]) -> Slots:
        first = len(self.types)
        self.types.extend(variable.aval for variable in variables)
        return tuple(range(first, len(self.types)))

    def _block(self, closed: AnyJaxpr, arguments: Slots) -> Block:
        jaxpr = getattr(closed, "jaxpr", closed)
        fixed = self._new_slots(jaxpr.constvars)
        self.constants.update(zip(fixed, getattr(closed, "consts", ()), strict=True))
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], fixed + arguments, strict=True))

        def slot_of(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return slots[atom]
            (slot,) = self._new_slots([atom])
            self.constants[slot] = atom.val
            return slot

        steps: list[Any] = []
        for equation in jaxpr.eqns:
            own = self._steps_of(equation, tuple(map(slot_of, equation.invars)))
            steps += own.steps
            slots.update(zip(equation.outvars, own.results, strict=True))
        return Block(steps, tuple(map(slot_of, jaxpr.outvars)))

    def _steps_of(self, equation: JaxprEqn, inputs: Slots) -> Block:
        name = equation.primitive.name
        is_opened = name in _ALWAYS_OPENED or self._holds_callout(equation)
        if is_opened and name in jaxprs.CALLS:
            (inner,) = jaxprs.inner_jaxprs(equation)
            return self._block(inner, inputs)
        if is_opened and (case := jaxprs.case_for_this_platform(equation)) is not None:
            return self._block(equation.params["branches"][case], inputs[1:])
        if is_opened and name == "while":
            return self._loop(equation, inputs)
        outputs = self._new_slots(equation.outvars)
        step: Any
        if equation.primitive is callout_p:
            step = Callout(equation.params["request"], inputs, outputs)
        elif not is_opened:
            step = Operation(equation, inputs, outputs)
        elif name == "cond":
            cases = tuple(self._block(each, inputs[1:]) for each in equation.params["branches"])
            step = Branch(inputs[0], outputs, cases)
        else:
            raise NotImplementedError(f"A callout cannot be made inside {name}.")
        return Block([step], outputs)

    def _loop(self, equation: JaxprEqn, inputs: Slots) -> Block:
        """The condition is worked out ahead of the loop and at the end of its body, where it joins
        the pieces that are there anyway."""
        settings = equation.params
        ends = list(itertools.accumulate([settings["cond_nconsts"], settings["body_nconsts"]]))
        for_condition = inputs[: ends[0]]
        for_body = inputs[ends[0] : ends[1]]
        first = inputs[ends[1] :]
        condition = settings["cond_jaxpr"]

        entry = self._block(condition, for_condition + first)
        goes_on = self._new_slots(getattr(condition, "jaxpr", condition).outvars)
        carry = self._new_slots(equation.outvars)
        body = self._block(settings["body_jaxpr"], for_body + carry)
        again = self._block(condition, for_condition + body.results)
        body = Block([*body.steps, *again.steps], again.results + body.results)
        return Block([*entry.steps, Loop(entry.results + first, goes_on + carry, body)], carry)

    def _holds_callout(self, equation: JaxprEqn) -> bool:
        if equation.primitive is callout_p:
            return True
        for inner in jaxprs.inner_jaxprs(equation):
            if id(inner) not in self._has_callout:
                self._has_callout[id(inner)] = any(map(self._holds_callout, inner.eqns))
            if self._has_callout[id(inner)]:
                return True
        return False
