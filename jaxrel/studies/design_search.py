"""The steps of a design search: noisy gradients, projected onto the linearised constraints.

Parameters are scaled so that their bounds are 0 and 1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.batched import BatchedModel
from jaxrel.model.problem import Problem
from jaxrel.results.result import Result, counts_of
from jaxrel.runtime.progress import ProgressBar

_PROBE = 0.1
_LONGEST_MOVE = 0.15
_SWEEPS = 200


class Constraints(NamedTuple):
    """Near a point: `margins` + `slopes` · move ≥ 0. A row of zeros constrains nothing."""

    margins: Array  # (m,)
    slopes: Array  # (m, n)


@jax.jit
def _downhill(point: Array, cost_slope: Array, constraints: Constraints) -> tuple[Array, Array]:
    """The cost's scaled gradient along the active constraints, and a move across them.

    An optimiser gets the first only. One that rescales coordinates, as Adam does, would otherwise
    settle at the wrong point. The second, once projected, ends on those constraints from any side.
    """
    probe = -_PROBE * jnp.nan_to_num(cost_slope / jnp.linalg.norm(cost_slope))
    is_active = _projected(point, probe, constraints)[1] > 0
    slopes = jnp.where(is_active[:, None], constraints.slopes, 0)
    along, multipliers = _projected(point, probe, Constraints(0 * constraints.margins, slopes))
    return (point - along) / _PROBE, -jnp.matmul(multipliers, slopes, precision="highest")


@jax.jit
def _projected(point: Array, move: Array, constraints: Constraints) -> tuple[Array, Array]:
    """The allowed point nearest to `point` + `move`, and the multipliers (Hildreth's method)."""
    low = jnp.maximum(-point, -_LONGEST_MOVE)
    high = jnp.minimum(1 - point, _LONGEST_MOVE)
    margins, slopes = constraints
    squares = jnp.maximum(jnp.sum(slopes**2, axis=1), 1e-30)

    def allowed(multipliers: Array) -> Array:
        return jnp.clip(move + jnp.matmul(multipliers, slopes, precision="highest"), low, high)

    def improved(index: Array, multipliers: Array) -> Array:
        row = index % len(margins)
        margin = margins[row] + jnp.sum(slopes[row] * allowed(multipliers))
        return multipliers.at[row].set(jnp.maximum(multipliers[row] - margin / squares[row], 0))

    multipliers = lax.fori_loop(0, _SWEEPS * len(margins), improved, jnp.zeros_like(margins))
    return jnp.clip(point + allowed(multipliers), 0, 1), multipliers


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """The loop, for functions of a point in the unit cube."""

    problems_at: Callable[[Array], list[Problem]]
    cost_at: Callable[[Array], Array]
    method: Callable[[Array, Problem], Result]
    targets: Array

    def run(
        self, key: Array, point: Array, optimizer: Any, n_steps: int, progress: bool | None
    ) -> tuple[Array, dict[str, np.ndarray]]:
        """The design, and a record of each step."""

        @jax.jit
        def step(index: Array, point: Array, memory: Any) -> tuple[Array, Any, dict[str, Any]]:
            keys = jax.random.split(jax.random.fold_in(key, index), len(self.targets))
            rows = [self._linearised(number, own, point) for number, own in enumerate(keys)]
            record = jax.tree.map(lambda *each: jnp.stack(each), *rows)
            cost, cost_slope = jax.value_and_grad(self.cost_at)(point)
            constraints = Constraints(record["margin"], record["slope"])
            gradient, across = _downhill(point, cost_slope, constraints)
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                updates, memory = optimizer.update(gradient, memory, point)
            following = _projected(point, updates + across, constraints)[0]
            following = jnp.where(record["is_blind"].any(), point, following)
            return following, memory, record | {"point": point, "cost": cost}

        memory = optimizer.init(point)
        records = []
        with ProgressBar("step", progress) as bar:
            for index in range(n_steps):
                point, memory, record = step(np.int32(index), point, memory)
                records.append(jax.device_get(record))
                if bar.is_due(ending=index + 1 == n_steps):
                    bar.show(index + 1, n_steps, f"cost {record['cost']:.5g}")
        steps = jax.tree.map(lambda *each: np.stack(each), *records)

        # Averaging removes the noise of single runs, and one more step what is left of the margins.
        point, margins, slopes = (
            jnp.asarray(steps[name][-(n_steps // 3) :].mean(axis=0))
            for name in ("point", "margin", "slope")
        )
        constraints = Constraints(margins, slopes)
        across = _downhill(point, jax.grad(self.cost_at)(point), constraints)[1]
        return _projected(point, across, constraints)[0], steps

    def _linearised(self, number: int, key: Array, point: Array) -> dict[str, Array]:
        def beta_at(at: Array) -> tuple[Array, Result]:
            result = self.method(key, self.problems_at(at)[number])
            return result.beta, result

        def margin_at_medians(at: Array) -> Array:
            model = BatchedModel(self.problems_at(at)[number], differentiable=True)
            return model.evaluate(jnp.zeros((1, model.dimension))).values[0]

        (beta, result), slope = jax.value_and_grad(beta_at, has_aux=True)(point)
        margin = beta - self.targets[number]
        # Where every sample fails, β has no slope, but g shows the way out.
        is_lost = result.log_pf == 0
        way_out = jax.grad(margin_at_medians)(point)
        margin = jnp.where(is_lost, -1, margin)
        slope = jnp.where(is_lost, way_out / jnp.linalg.norm(way_out), slope)
        is_known = jnp.isfinite(margin) & jnp.isfinite(slope).all()
        return {
            "beta": beta,
            "margin": jnp.where(is_known, margin, 0),
            "slope": jnp.where(is_known, slope, 0),
            "is_blind": ~is_known & ~jnp.isnan(beta),  # Without an estimate, failure is far away.
            "n_calls": counts_of(result)[0].as_float(),
        }
