"""Reliability-based design: the least cost at which β meets its target."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrel import checks, tables
from jaxrel.inputs.labels import in_order_of, labels_of
from jaxrel.methods.estimate import estimate
from jaxrel.methods.subset_simulation import subset_simulation
from jaxrel.model.precision import examined
from jaxrel.model.problem import Problem, has_black_box
from jaxrel.results.result import Result, warn_unless_ok, with_precision_kept
from jaxrel.results.status import ReliabilityWarning, Status, described
from jaxrel.studies.design_search import Search
from jaxrel_kernels.tails import log_cdf

_LEARNING_RATE = 0.05
_CHECK_COV = 0.02


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design(tables.Tabular):
    """The result of `optimise_design`: the cheapest design found, with its independent check.

    Attributes:
        parameters: The design's parameters, in the form of `start`.
        cost: Their cost.
        check: The result of a new run at the design. For several problems, the results have the
            form in which `problem_for` returns them.
        history: A dict of the "parameters", "cost" and "beta" at each step, with a leading axis of
            steps.
        n_calls: The calls of g in the search and the check, without those for derivatives.
        status: `TARGET_MISSED`, `NO_DERIVATIVE`, or else the status of the check.
    """

    parameters: Any
    cost: float
    check: Any
    history: dict[str, Any]
    n_calls: int
    status: Status

    @property
    def ok(self) -> bool:
        """Whether the check was sound, and met the target."""
        return self.status == Status.OK

    def _summary(self) -> tuple[str, tables.Rows]:
        def rows_of(tree: Any, title: str, show: Callable[[Any], str]) -> list[tuple[str, str]]:
            pairs = jax.tree.leaves_with_path(tree, lambda x: isinstance(x, Result))
            return [(title + jax.tree_util.keystr(path), show(leaf)) for path, leaf in pairs]

        return "Design", [
            *rows_of(self.parameters, "parameters", partial(np.array2string, precision=4)),
            ("cost", f"{self.cost:.6g}"),
            *rows_of(
                self.check, "beta", lambda x: f"{x.beta:.3f} (pf {x.pf:.3e}, cov {x.cov:.2g})"
            ),
            ("calls", f"{self.n_calls:,}"),
            ("status", described(self.status)),
        ]


def optimise_design(
    key: Array,
    problem_for: Callable[[Any], Any],
    cost: Callable[[Any], Array],
    start: Any,
    *,
    target_beta: Any,
    bounds: Any,
    method: Callable[..., Result] = subset_simulation,
    optimizer: Any = None,
    n_steps: int = 200,
    tolerance: float = 0.02,
    check: Callable[[Array, Problem], Result] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Design:
    """Find the cheapest design whose reliability index β is at least `target_beta`.

    Each step takes β and its gradient from one new run. The design is the mean of the last third of
    the steps, and is then checked by a run of another method that the search never saw.

    It needs derivatives of g, so g cannot be a black box. For one parameter, `solve_for` needs
    none.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem_for: A function that builds the `Problem` from the parameters. It may also return a
            dict or list of problems.
        cost: The function of the parameters to minimise, written with `jax.numpy`.
        start: The first parameters: a number, an array, or a dict or list of them.
        target_beta: The reliability index that is required: one number, or one for each problem.
        bounds: The parameters' range (low, high), where each is a number or has the form of
            `start`. It may also be a dict of such pairs.
        method: The method of each step's run. It must have derivatives.
        optimizer: An optax optimiser, for parameters whose bounds are scaled to 0 and 1. By default
            Adam, with a rate that falls from 0.05. It gets gradients, and nothing else.
        n_steps: The number of steps of the optimiser.
        tolerance: By how much the check's β may fall short, beyond its own 95% interval.
        check: A function `check(key, problem)` that checks the design. By default it is `estimate`
            with `target_cov=0.02`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.
        **options: Options for `method`, such as `n_samples`.

    Examples:
        >>> import jax, jaxrel as rel
        >>> def problem_for(capacity):
        ...     return rel.Problem(lambda load: capacity - load, rel.Normal(10.0, 2.0))
        >>> design = rel.optimise_design(
        ...     jax.random.key(0), problem_for, lambda c: c, 20.0, target_beta=3, bounds=(10, 30)
        ... )
        >>> print(f"{design.parameters:.1f}", design.ok)
        16.0 True
    """
    import optax  # It takes a while, and most users never need it.

    key = checks.random_key(key)
    n_steps = checks.whole_number("n_steps", n_steps, 3)
    tolerance = checks.positive("tolerance", tolerance)
    functions = {
        "problem_for": problem_for,
        "cost": cost,
        "method": method,
        "check": check or estimate,
    }
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {function!r}.")
    if checks.in_trace((key, start)):
        raise TypeError(
            "optimise_design loops in Python, so it cannot run under jax.jit or jax.vmap."
        )
    point, parameters_at = _scaled(start, bounds)
    structure: Any
    problems, structure = jax.tree.flatten(problem_for(parameters_at(point)), _is_problem)
    if not problems or not all(map(_is_problem, problems)):
        raise TypeError("problem_for must return a rel.Problem, or a dict or list of them.")
    if any(map(has_black_box, problems)):
        raise TypeError("A design needs derivatives of g, which a BlackBox does not have.")
    if widened := [model for model in map(examined, problems) if model.is_widened]:
        widened[0].warn_if_widened(stacklevel=2)
        settings = {"target_beta": target_beta, "bounds": bounds, "method": method}
        settings |= {"optimizer": optimizer, "n_steps": n_steps, "tolerance": tolerance}
        settings |= {"check": check, "progress": progress}
        with widened[0].precision():
            wide = optimise_design(key, problem_for, cost, start, **settings, **options)
        kept = with_precision_kept((wide.parameters, wide.check, wide.history))
        return dataclasses.replace(wide, parameters=kept[0], check=kept[1], history=kept[2])
    targets = _like("target_beta", target_beta, structure.unflatten([0.0] * len(problems)))
    if jax.eval_shape(cost, parameters_at(point)).shape != ():
        raise ValueError("cost must return one number.")
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, n_steps, 0.02))
    _require_plain_gradients(optimizer, point)

    def problems_at(point: Array) -> list[Problem]:
        return structure.flatten_up_to(problem_for(parameters_at(point)))

    search = Search(
        problems_at, lambda at: cost(parameters_at(at)), partial(method, **options), targets
    )
    search_key, *check_keys = jax.random.split(key, 1 + len(problems))
    point, steps = search.run(search_key, point, optimizer, n_steps, progress)

    check = check or partial(estimate, target_cov=_CHECK_COV, progress=progress)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The design speaks for its checks.
        results = list(map(check, check_keys, problems_at(point)))
    statuses = [_verdict(*pair, tolerance) for pair in zip(results, targets, strict=True)]
    if steps["is_blind"][n_steps // 2 :].mean() > 0.5:
        statuses.insert(0, Status.NO_DERIVATIVE)
    design = Design(
        parameters=parameters_at(point),
        cost=float(cost(parameters_at(point))),
        check=structure.unflatten(results),
        history={
            "parameters": jax.vmap(parameters_at)(jnp.asarray(steps["point"])),
            "cost": steps["cost"],
            "beta": structure.unflatten(list(steps["beta"].T)),
        },
        n_calls=int(steps["n_calls"].sum(dtype=np.float64) + sum(x.n_calls for x in results)),
        status=next(filter(None, statuses), Status.OK),
    )
    warn_unless_ok(design, stacklevel=2)
    return design


def _require_plain_gradients(optimizer: Any, point: Array) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}."
        )
    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            jax.eval_shape(lambda at: optimizer.update(at, optimizer.init(at), at), point)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "optimizer must work from gradients alone, as optax.adam and optax.sgd do. One that "
            "needs the objective's values, such as optax.lbfgs with its line search, cannot follow "
            f"the noisy steps of a design. Its update said: {error}"
        ) from error


def _is_problem(candidate: object) -> bool:
    return isinstance(candidate, Problem)


def _verdict(check: Result, target: float, tolerance: float) -> Status:
    low, high = check.interval()
    if low > jnp.exp(log_cdf(jnp.asarray(tolerance - target, float))):
        return Status.TARGET_MISSED
    # A limit state that is out of reach gives no estimate, but its bound may do.
    is_far = np.isnan(check.log_pf) and high <= jnp.exp(log_cdf(jnp.asarray(-target, float)))
    return Status.OK if is_far else Status(int(check.status))


def _scaled(start: Any, bounds: Any) -> tuple[Array, Callable[[Array], Any]]:
    """`start` as a point of the unit cube, and the map from that cube to parameters."""
    try:
        if isinstance(bounds, Mapping):
            bounds = [{name: pair[end] for name, pair in bounds.items()} for end in (0, 1)]
        low, high = bounds
    except (TypeError, ValueError, IndexError):
        raise TypeError("bounds must be (low, high), or a dict of such pairs.") from None
    values, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), start))
    low = _like("bounds", low, start)
    high = _like("bounds", high, start)
    if not np.all((low <= values) & (values <= high) & (low < high)):
        raise ValueError("bounds must have low below high, and start must lie between them.")
    return (values - low) / (high - low), lambda point: unravel(low + (high - low) * point)


def _like(name: str, given: Any, form: Any) -> Array:
    """`given` numbers end to end, one for each number in `form`."""

    def fitted(own: Any, numbers: Any) -> Array:
        numbers = in_order_of(numbers, labels_of(own), labels_of(own, 1))
        return jnp.broadcast_to(jnp.asarray(numbers, float), np.shape(own))

    try:
        if np.ndim(given) == 0 and not isinstance(given, Mapping):
            given = jax.tree.map(lambda _: given, form)
        parts = jax.tree.map(fitted, form, given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} does not fit {form!r}: {error}") from None
    if not np.isfinite(values := ravel_pytree(parts)[0]).all():
        raise ValueError(f"{name} must be finite; got {given!r}.")
    return values
