"""Looking inside a jaxpr."""

import os
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.backend import backends
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

import jaxrel_kernels
from jaxrel_kernels.batching import default_device

AnyJaxpr = Jaxpr | ClosedJaxpr

CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vmap_call")
"""The primitives that just apply their one jaxpr, unless they are transformed."""

_JAX_FOLDER = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_LIBRARY_FOLDERS = (
    _JAX_FOLDER,
    os.path.join(os.path.dirname(os.path.dirname(__file__)), ""),
    os.path.join(os.path.dirname(jaxrel_kernels.__file__), ""),
)
_STANDARD_LIBRARY = os.path.join(sysconfig.get_path("stdlib"), ""), "<frozen "
_ASSUMED_ITERATIONS = 100  # of a loop in a model, such as a solver's
_USUAL_ITERATIONS = 5  # of a loop of ours


def inner_jaxprs(equation: JaxprEqn) -> Iterator[AnyJaxpr]:
    """The bodies of a loop, the branches of a conditional, or a function that is called."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple | list) else (value,):
            if hasattr(part, "eqns"):
                yield part


def with_inner_jaxprs(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    """The equation with `change` applied to each of those."""

    def changed(setting: Any) -> Any:
        if hasattr(setting, "eqns"):
            return change(setting)
        if not (isinstance(setting, tuple) and any(hasattr(part, "eqns") for part in setting)):
            return setting
        # A conditional's branches are a plain tuple, and a linear solver's parts a named one.
        return getattr(setting, "_make", tuple)(map(changed, setting))

    return equation.replace(params={name: changed(x) for name, x in equation.params.items()})


def rewritten(
    jaxpr: Any, applies: Callable[[JaxprEqn], bool], change: Callable[[JaxprEqn], JaxprEqn]
) -> Any:
    """The jaxpr with `change` made to each equation that it `applies` to, however deep."""
    if not any(applies(each) for _, each in equations(jaxpr)):
        return jaxpr
    if hasattr(jaxpr, "consts") and jaxpr.jaxpr is not jaxpr:
        return jaxpr.replace(jaxpr=rewritten(jaxpr.jaxpr, applies, change))
    steps = (with_inner_jaxprs(x, lambda y: rewritten(y, applies, change)) for x in jaxpr.eqns)
    return jaxpr.replace(eqns=[change(x) if applies(x) else x for x in steps])


def equations(jaxpr: Any, n_times: int = 1) -> Iterator[tuple[int, Any]]:
    """All that a jaxpr does, each with about how often."""
    for equation in jaxpr.eqns:
        yield n_times, equation
        for inner in inner_jaxprs(equation):
            loops = {"scan": equation.params.get("length"), "while": _ASSUMED_ITERATIONS}
            yield from equations(inner, n_times * loops.get(equation.primitive.name, 1))


def work_of(jaxpr: AnyJaxpr) -> float:
    """About how many numbers a model computes."""
    return sum(n * getattr(x.aval, "size", 0) for n, step in equations(jaxpr) for x in step.outvars)


def case_for_this_platform(equation: JaxprEqn) -> int | None:
    """The branch that runs on the default device, if this is a `lax.platform_dependent`."""
    if not (platforms := equation.params.get("branches_platforms")):
        return None
    # A device calls its platform "gpu", and a program "cuda" or "rocm", as its backend is named.
    (here,) = (name for name, client in backends().items() if client is default_device().client)
    return next((case for case, own in enumerate(platforms) if own is None or here in own), None)


def load_of(equation: JaxprEqn) -> tuple[float, float]:
    """About how many operations it carries out, and how many numbers those compute."""
    bodies = list(inner_jaxprs(equation))
    if not bodies or equation.primitive.name.startswith(("scatter", "reduce")):
        return 1, max(getattr(x.aval, "size", 0) for x in (*equation.invars, *equation.outvars))
    if (case := case_for_this_platform(equation)) is not None:
        bodies = [bodies[case]]
    n_times = _USUAL_ITERATIONS if equation.primitive.name == "while" else 1
    n_times = equation.params.get("length", n_times)
    loads = [load_of(step) for body in bodies for step in body.eqns]
    return n_times * sum(n for n, _ in loads), n_times * sum(size for _, size in loads)


def applied(equation: JaxprEqn, arguments: Sequence[Any]) -> list[Any]:
    """The equation's results for other arguments."""
    settings = equation.primitive.get_bind_params(equation.params)
    with equation.ctx.manager:
        found = equation.primitive.bind(*arguments, **settings)
    return list(found) if equation.primitive.multiple_results else [found]


def constants_inside(jaxpr: AnyJaxpr) -> Iterator[Any]:
    """Its literals, and the literals and constants of the jaxprs within it."""
    yield from _literals_in(getattr(jaxpr, "jaxpr", jaxpr).outvars)
    for equation in jaxpr.eqns:
        yield from _literals_in(equation.invars)
        for inner in inner_jaxprs(equation):
            yield from getattr(inner, "consts", ())
            yield from constants_inside(inner)


def _literals_in(atoms: Sequence[Var | Literal]) -> Iterator[Any]:
    return (atom.val for atom in atoms if isinstance(atom, Literal))


def source_of(jaxpr: AnyJaxpr) -> str:
    """The name and place of the function that a jaxpr was traced from."""
    return getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""


def file_of(jaxpr: AnyJaxpr) -> str:
    """The place alone."""
    return source_of(jaxpr).partition(" at ")[2]


def is_library(file: str) -> bool:
    """Whether a source file is JAX's own or ours, whose functions read nothing that is edited."""
    return file.startswith(_LIBRARY_FOLDERS)


def is_beyond_edits(jaxpr: AnyJaxpr) -> bool:
    """Whether it is of such a function, unless `functools.partial` may have bound arrays to it."""
    file = file_of(jaxpr)
    if file.startswith(_JAX_FOLDER):
        return not any(isinstance(x, np.ndarray) for x in getattr(jaxpr, "consts", ()))
    return is_library(file)


def is_users(file: str) -> bool:
    """Whether a source file belongs neither to Python, nor to us, nor to an installed package."""
    is_in_package = "site-packages" in file or "dist-packages" in file
    return not (is_in_package or file.startswith(_STANDARD_LIBRARY) or is_library(file))


def has_custom_rule(equation: JaxprEqn) -> bool:
    """Whether this calls a `custom_jvp` or `custom_vjp` function."""
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def calls_out(equation: JaxprEqn) -> bool:
    """Whether this runs Python or foreign code, of which a jaxpr says nothing."""
    name = equation.primitive.name
    return "callback" in name or "ffi" in name or "debug" in name
