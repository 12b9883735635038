"""A model's own rules for derivatives, which JAX traces only when it needs them."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend import linear_util
from jax.extend.core import JaxprEqn

from jaxrel.tracing import jaxprs
from jaxrel.tracing.afresh import traced_once
from jaxrel.tracing.jaxprs import AnyJaxpr
from jaxrel.tracing.signature import Signature, value_of


def own_rules(jaxpr: AnyJaxpr) -> Hashable:
    """What the user's own rules compute, which is not in the jaxpr."""
    return tuple(
        _rule_of(equation)
        for _, equation in jaxprs.equations(jaxpr)
        if jaxprs.has_custom_rule(equation) and jaxprs.is_users(_file_of(equation))
    )


def with_rules_at(precision: str, jaxpr: AnyJaxpr) -> AnyJaxpr:
    """The same jaxpr, whose rules multiply matrices at this `precision` when they are traced."""

    def has_rule(equation: JaxprEqn) -> bool:
        return jaxprs.has_custom_rule(equation) and not jaxprs.is_library(_file_of(equation))

    def changed(equation: JaxprEqn) -> JaxprEqn:
        rules = {
            name: _at_precision(setting, precision)
            for name, setting in equation.params.items()
            if isinstance(setting, linear_util.WrappedFun)
        }
        return equation.replace(params=equation.params | rules)

    return jaxprs.rewritten(jaxpr, has_rule, changed)


@linear_util.transformation2
def _at_precision(rule: Callable[..., Any], precision: str, *arguments: Any) -> Any:
    with jax.default_matmul_precision(precision):
        found = rule(*arguments)
    # A rule's jaxpr mostly calls its function again, whose rule then gives the second derivative.
    return type(found)(with_rules_at(precision, x) if hasattr(x, "eqns") else x for x in found)


def _file_of(equation: JaxprEqn) -> str:
    (inner,) = jaxprs.inner_jaxprs(equation)
    return jaxprs.file_of(inner)


def _rule_of(equation: JaxprEqn) -> Hashable:
    n_fixed = equation.params["num_consts"]

    def pulled_back(*arrays: Any) -> Any:
        def call(*varied: Any) -> Any:
            return jaxprs.applied(equation, [*arrays[:n_fixed], *varied])

        outputs, pull_back = jax.vjp(call, *arrays[n_fixed:])
        return pull_back(outputs)

    try:
        rule = traced_once(pulled_back, [atom.aval for atom in equation.invars])
    except Exception:  # If a method needs the rule, it will meet the same error and report it.
        return None
    return Signature(rule.jaxpr), tuple(map(value_of, rule.constants))
