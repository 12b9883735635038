"""A limit-state function together with its inputs."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Literal, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.collection import Inputs, InputSpec
from jaxrel.inputs.copulas import CorrelationSpec, GaussianCopula, StudentTCopula
from jaxrel.inputs.parameters import as_float
from jaxrel.inputs.vectors import is_users_map
from jaxrel.model.black_box import BlackBox
from jaxrel.model.limit_state import LimitState
from jaxrel.model.systems import KOutOfN, Parallel
from jaxrel.tracing.trace import Definition
from jaxrel.tracing.versions import require_edits_to_show

# All black boxes compile alike, being outside the compiled program.
_SOME_BLACK_BOX = BlackBox(float)


@jax.tree_util.register_pytree_node_class
class Problem:
    """A reliability problem: what is the probability that g(X) ≤ 0, for the random inputs X?

    Every method takes one. It is an immutable pytree, whose leaves are the constants and the
    distributions' parameters.

    Args:
        g: The limit-state function, written with `jax.numpy`. It takes one point and returns one
            number, and failure is g ≤ 0. If it has two parameters or more, it gets the inputs by
            name. It may also be a `BlackBox`, or a system such as `Series`.
        inputs: The distributions and constants. With a dict, g gets a dict. With a list of scalar
            inputs, it gets a 1-D array. With one distribution, it gets an array of that shape.
            Numbers, arrays and pytrees of arrays are constants.
        correlation: Pearson's correlations of the physical inputs (Nataf's model). Give a dict of
            pairs such as `{("R", "S"): 0.3}`, or a matrix with a row for each random scalar in the
            order written. A pair names an input by its key, by its position in a list, or by (name,
            flat index) for an element of an array.
        copula: A `GaussianCopula` or `StudentTCopula`, instead of `correlation`. Its numbers are
            used as they are.
        on_nan: What a NaN from g means. "warn" counts it as failure, and makes the result's `ok`
            false unless its probability is negligible. "fail" and "safe" count it as they say,
            without complaint. "skip" leaves the point out, as for a solver that crashes for reasons
            of its own.
        model: A function in JAX, or a `BlackBox`, that returns named responses such as a
            deflection. g then gets those together with the inputs, and all components of a system
            share one call of the model.

    Examples:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(
        ...     lambda x: x["R"] - x["S"], {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": 3.0}
        ... )
        >>> problem.dimension
        1
    """

    _model: Callable[..., Any] | None = None

    def __init__(
        self,
        g: Callable[..., ArrayLike] | KOutOfN,
        inputs: InputSpec,
        *,
        correlation: CorrelationSpec | None = None,
        copula: GaussianCopula | StudentTCopula | None = None,
        on_nan: Literal["warn", "fail", "safe", "skip"] = "warn",
        model: Callable[..., Any] | None = None,
    ) -> None:
        if not (callable(g) or isinstance(g, KOutOfN)):
            raise TypeError(f"g, the first argument, must be a function of one point; got {g!r}.")
        if not (model is None or callable(model)):
            raise TypeError(f"model must be a function or a black box; got {model!r}.")
        self._g = g
        self._model = model
        self._inputs = Inputs.parse(inputs, correlation, copula)
        self._limit_state = LimitState.parse(g, self._inputs.names, model)
        self._on_nan = checks.one_of("on_nan", on_nan, ("warn", "fail", "safe", "skip"))
        # Other problems of this structure may have batched leaves, or placeholders for leaves.
        self._written = jax.tree.map(_type_of, self._inputs, is_leaf=is_users_map)

    @property
    def g(self) -> Callable[..., ArrayLike] | KOutOfN:
        """The limit-state function."""
        return self._g

    @property
    def model(self) -> Callable[..., Any] | None:
        """The function whose responses g is written on, if there is one."""
        return self._model

    @property
    def inputs(self) -> InputSpec:
        """The inputs, in the form and order written."""
        return self._inputs.as_written()

    @property
    def on_nan(self) -> str:
        """What a NaN from g means."""
        return self._on_nan

    @property
    def dimension(self) -> int:
        """The dimension of standard normal space."""
        return self._inputs.dimension

    def from_normal(self, u: ArrayLike) -> Any:
        """Map a point of standard normal space to the physical inputs, in the form that g receives.

        Args:
            u: One point, of shape (dimension,). For many, use `jax.vmap`.
        """
        u = as_float(u)
        if u.shape != (self.dimension,):
            raise ValueError(
                f"u must have shape ({self.dimension},); got {u.shape}. Use jax.vmap for many."
            )
        return self._inputs.from_normal(u)

    def to_normal(self, x: Any) -> Array:
        """Map physical inputs to a point of standard normal space.

        Args:
            x: One point, in the form that g receives.
        """
        return self._inputs.to_normal(x)

    def __repr__(self) -> str:
        return f"Problem({getattr(self.g, '__name__', self.g)}, {self.inputs})"

    def tree_flatten(self) -> tuple[Any, Any]:
        """Under the user's `jit`, two problems share a program if their g computes the same now."""
        key: Any = id(self._g), id(self._model)
        with contextlib.suppress(Exception):  # A method that is given this problem will say why.
            types = jax.tree.map(_in_present_precision, self._written, is_leaf=is_users_map)
            x = types.traced().argument_types()
            traces = self._limit_state.traced(x, through_jit=False).traces
            key = tuple(trace and trace.as_key() for trace in traces)
        key = key, self._limit_state.outline, self._on_nan
        return (self._inputs,), Definition(vars(self) | {"_inputs": None}, key)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Iterable[Any]) -> Self:
        problem = object.__new__(cls)
        vars(problem).update(static.content)
        (problem._inputs,) = children
        return problem


@jax.tree_util.register_pytree_node_class
class TracedProblem(Problem):
    """A problem as it stood at one call, in one precision. This is what compiled code gets.

    The arrays that its functions read are leaves too, after those of the inputs. It holds nothing
    else of the user's, except for black boxes until it is first flattened.
    """

    def __init__(self, limit_state: LimitState, inputs: Inputs, on_nan: str) -> None:
        self._limit_state = limit_state
        self._inputs = inputs
        self._on_nan = on_nan

    def __repr__(self) -> str:
        return f"TracedProblem({self._inputs})"

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._inputs, self._limit_state.traces), (self._limit_state.outline, self._on_nan)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Iterable[Any]) -> Self:
        outline, on_nan = static
        inputs, traces = children
        functions = [_SOME_BLACK_BOX if trace is None else trace for trace in traces]
        return cls(outline.with_functions(functions), inputs, on_nan)


# These are functions, and not attributes, so that they stay out of a problem's public interface.
def inputs_of(problem: Problem) -> Inputs:
    """The inputs as they were parsed."""
    return problem._inputs


def dependence_of(problem: Problem) -> dict[str, Any]:
    """As a keyword argument of `Problem`."""
    inputs = inputs_of(problem)
    dependence: Any = inputs.dependence
    return dependence.as_written(list(inputs.scalars())) if dependence else {"correlation": {}}


def limit_state_of(problem: Problem) -> LimitState:
    """g as it was parsed."""
    return problem._limit_state


def with_inputs(problem: Problem, inputs: Inputs) -> Problem:
    """The same g of other inputs, which have the same form."""
    changed = copy.copy(problem)
    changed._inputs = inputs
    return changed


def with_likelihood(problem: Problem, log_likelihood: Callable[..., Any]) -> Problem:
    """With one more column, after g's. Its sources keep the labels that journals know them by."""
    if problem.model is not None and isinstance(log_likelihood, BlackBox):
        raise TypeError("With model=, log_likelihood is a plain function of the responses.")
    changed = copy.copy(problem)
    changed._g = Parallel({"g": problem.g, "log_likelihood": log_likelihood})
    both = LimitState.parse(changed._g, problem._inputs.names, problem.model)
    labels = [source.label for source in problem._limit_state.sources] + ["log_likelihood"]
    sources = (each._replace(label=x) for each, x in zip(both.sources, labels, strict=False))
    changed._limit_state = dataclasses.replace(both, sources=tuple(sources))
    return changed


def checked_problem(problem: Problem) -> Problem:
    """A method's `problem` argument."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a rel.Problem(g, inputs); got {type(problem).__name__}.")
    return with_inputs(problem, _with_new_identities(problem._inputs))


def traced(problem: Problem) -> TracedProblem:
    """What the problem computes now, in the present precision."""
    if isinstance(problem, TracedProblem):
        return problem
    require_edits_to_show()
    inputs = _with_new_identities(problem._inputs).traced()
    limit_state = problem._limit_state.traced(inputs.argument_types())
    return TracedProblem(limit_state, inputs, problem.on_nan)


def has_black_box(problem: Problem) -> bool:
    """Whether g, or any component of it, runs outside the compiled program."""
    return bool(problem._limit_state.black_boxes)


def _with_new_identities(inputs: Inputs) -> Inputs:
    """JAX knows a NumPy array by its identity, and would hand back an older precision of it."""
    return jax.tree.map(
        lambda x: x.view() if type(x) is np.ndarray else x, inputs, is_leaf=is_users_map
    )


def _type_of(leaf: Any) -> Any:
    return leaf if is_users_map(leaf) else jax.ShapeDtypeStruct(np.shape(leaf), _dtype_of(leaf))


def _dtype_of(leaf: object) -> Any:
    return getattr(leaf, "dtype", np.float64)


def _in_present_precision(leaf: Any) -> Any:
    if is_users_map(leaf):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)
