"""A user's method as what it computes now, so that an edit to anything that it reads is seen."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.model.batched import BatchedModel
from jaxrel.model.problem import TracedProblem
from jaxrel.results.result import Result
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.loop import run_to_end
from jaxrel.runtime.method import Method, ResultT, StateT, with_edition
from jaxrel.runtime.model import Model
from jaxrel.tracing.trace import Trace
from jaxrel_kernels.noise import key_of


def checked_method(method: Method[StateT, ResultT]) -> Method[StateT, ResultT]:
    """The `method` argument of `run` or `Sampler`."""
    if isinstance(method, Method):
        return method
    is_class = inspect.isclass(method) and issubclass(method, Method)
    hint = f" Call {method.__name__}(...) with its options." if is_class else ""
    raise TypeError(f"method must be an instance of a rel.protocol.Method; got {method!r}.{hint}")


def as_it_stands(
    method: Method[StateT, ResultT], problem: TracedProblem
) -> Method[StateT, ResultT]:
    """Our own methods read nothing but their options. Any other is traced on each call."""
    if type(method).__module__.startswith("jaxrel."):
        return method
    stream = jax.ShapeDtypeStruct((2,), jnp.uint32)
    channel = jax.ShapeDtypeStruct((), jnp.int32)
    try:
        trace = Trace.of_method(_whole_run, method, problem, stream, channel)
        # What escaped from a loop passes for a constant, until it is used.
        jax.tree.map(jnp.copy, list(filter(checks.is_traced, trace.constants)))
    except jax.errors.UnexpectedTracerError as error:
        raise TypeError(
            f"A value escaped from a loop, conditional or vmap in {type(method).__name__}. The "
            "usual cause is a call of g there, which cannot be counted. Use model.while_loop and "
            "model.cond, and evaluate whole batches."
        ) from error
    return with_edition(method, trace.as_key())


def _whole_run(
    method: Method[Any, Any], problem: TracedProblem, stream: Array, channel: Array
) -> Result:
    model = Model(BatchedModel(problem, channel), Calls.zero())
    return run_to_end(key_of(stream), method, model)[0]
