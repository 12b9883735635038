"""The result of FORM and SORM."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import tables
from jaxrel.record import Fields
from jaxrel.results.governing.analysis import Planes
from jaxrel.results.result import Result

_MOST_SHOWN = 6


class FormResult(Result):
    """The result of `form` or `sorm`, with the design points that were found.

    Its error is unknown, so `cov` is infinite and `interval()` is (0, 1). Arrays over design points
    have an entry for each start of the search. They list the nearest first, and are NaN from
    `n_design_points` on.

    Attributes:
        n_design_points: The number of distinct design points.
        design_points: The points, in the form that g receives, with a leading axis.
        normal_points: The same points in standard normal space.
        betas: Their distances from the origin. They are negative if the origin fails.
        shares: The share of pf that each point accounts for.
        importance: Each random input's share of the variance of the linearised g, in the form that
            g receives, averaged over the design points by `shares`.
        curvatures: The principal curvatures from `sorm`, of shape (starts, dimension − 1). They are
            positive where they narrow the failure region. From `form` the last axis is empty.
    """

    n_design_points: Array
    design_points: Any
    normal_points: Array
    betas: Array
    shares: Array
    importance: Any
    curvatures: Array
    _normals: Any = None  # of the limit state at each design point, toward safety

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        return {"normals": None} | super()._decoded(fields)

    def _failures_kept(self) -> Planes | None:
        if self._coordinates is None:
            return None
        where = self.normal_points, self.design_points, self._coordinates
        return Planes(*where, self.log_pf, self._normals, self.betas, self.shares)

    def _own_entries(self) -> dict[str, Any]:
        return {"importance": self.importance}

    def _interval(self, level: float) -> tuple[Array, Array]:
        low = np.zeros(self.log_pf.shape, jnp.result_type(float))
        return jax.device_put((low, low + 1))

    def _summary(self) -> list[tuple[str, str]]:
        return [row for row in super()._summary() if row[0] not in ("95% interval", "cov")]

    def _details(self) -> list[tuple[str, str]]:
        if not self.n_design_points:
            return []
        betas = ", ".join(
            f"{beta:.3f}" for beta in self.betas[: min(int(self.n_design_points), _MOST_SHOWN)]
        )
        betas += ", ..." * (int(self.n_design_points) > _MOST_SHOWN)
        if isinstance(self.importance, Mapping):
            factors = {name: float(np.sum(x)) for name, x in self.importance.items()}
        else:
            factors = {f"x[{i}]": float(x) for i, x in enumerate(np.ravel(self.importance))}
        names = sorted(factors, key=lambda name: -factors[name])
        shown = [f"{name} {factors[name]:.1%}" for name in names[:_MOST_SHOWN]]
        if rest := names[_MOST_SHOWN:]:
            shown.append(f"and {len(rest)} more with {sum(factors[name] for name in rest):.1%}")
        return [
            ("design points", f"{self.n_design_points}, at beta {betas}"),
            ("importance", ", ".join(shown)),
        ]

    @property
    def _title(self) -> str:
        # With one input there is no curvature, and SORM is FORM.
        is_second_order = np.shape(self.curvatures)[-1:] > (0,)
        return "FormResult (SORM)" if is_second_order else type(self).__name__

    def __repr__(self) -> str:
        return tables.as_text(self._title, self._summary(), least_width=14)

    def _repr_html_(self) -> str:
        return tables.as_html(self._title, self._summary())


class SystemFormResult(FormResult):
    """The result of `form` for a system, whose design points are those of its minimal cut sets.

    A minimal cut set is a smallest set of components whose joint failure fails the system.

    Attributes:
        component_betas: Each component's own reliability index by FORM, by name. It is NaN if the
            component has no design point.
        component_correlations: The matrix of correlations between the components' margins, in that
            order. Each margin is linearised at its nearest design point.
        cut_sets: Which components fail together at each design point, of shape (design points,
            components). A function that has several places in the system is marked at its first.
    """

    component_betas: OrderedDict[str, Array]
    component_correlations: Array
    cut_sets: Array
    _log_bounds: Array

    @property
    def ditlevsen_bounds(self) -> tuple[Any, Any]:
        """Ditlevsen's bounds (low, high) on the pf of the linearised system.

        They are NaN unless the system is a series of components.
        """
        exp = np.exp if isinstance(self._log_bounds, np.ndarray) else jnp.exp
        bounds = exp(self._log_bounds)
        return bounds[..., 0], bounds[..., 1]

    def _own_entries(self) -> dict[str, Any]:
        names = "component_betas", "component_correlations", "ditlevsen_bounds"
        return super()._own_entries() | {name: getattr(self, name) for name in names}

    def _details(self) -> list[tuple[str, str]]:
        names = np.array(list(self.component_betas))
        betas = np.array(list(self.component_betas.values()))
        nearest = np.sort(np.argsort(betas)[: 2 * _MOST_SHOWN])
        shown = ", ".join(f"{names[i]} {betas[i]:.3f}" for i in nearest)
        rest = f", and {len(names) - len(nearest)} more" * (len(names) > len(nearest))
        rows = [*super()._details(), ("component betas", shown + rest)]
        if self.n_design_points:
            likeliest = np.argsort(-self.shares[: int(self.n_design_points)])[:_MOST_SHOWN]
            cuts = (
                f"{' & '.join(names[self.cut_sets[i]])} {self.shares[i]:.1%}" for i in likeliest
            )
            rows.append(("cut sets", ", ".join(cuts)))
        if not np.isnan(self._log_bounds[0]):
            rows.append(("Ditlevsen bounds", "{:.3e} to {:.3e}".format(*self.ditlevsen_bounds)))
        return rows
