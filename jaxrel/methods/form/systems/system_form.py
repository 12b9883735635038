"""The steps of system FORM: each component's own search, and then the cut sets' joint ones."""

import dataclasses
import math
from collections import OrderedDict
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.form.diagnosis import MINOR_SHARE
from jaxrel.methods.form.probability import conclude, squared_cosines
from jaxrel.methods.form.search import DesignPointSearch, SearchState
from jaxrel.methods.form.systems.cut_sets import CutSets
from jaxrel.methods.form.systems.joint import Joint, JointSearch
from jaxrel.methods.form.systems.union import Linearised, Union, shapes_of_union, union_of
from jaxrel.results.form import SystemFormResult
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.gradient.surface import Surface
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model, calls_so_far, record_all, uncounted
from jaxrel_kernels import tails
from jaxrel_kernels.rows import where_rows

# The cut sets share this many searches, and each gets at least the one from the origin.
_JOINT_SEARCHES = 256
_BLACK_BOX_JOINT_SEARCHES = 18
_MOST_DESIGN_POINTS = 64


class Components(NamedTuple):
    """What each component's own search found. Design points are NaN after the last."""

    directions: Array  # (components, starts, dimension) toward failure
    betas: Array  # (components, starts)
    slopes: Array
    log_pfs: Array
    nearest: Array  # the distance of the nearest failure that was seen; 0 if the origin fails
    gap_errors: Array
    statuses: Array


class SystemState(NamedTuple):
    """None of it is public."""

    n_steps: Array
    components: Components
    joint: Joint | None


class SystemForm(Method[SystemState, SystemFormResult]):
    """A step is the whole `search` of one component. The last is that of all the cut sets."""

    unit: ClassVar[str] = "component"

    search: DesignPointSearch
    cut_sets: CutSets
    names: tuple[str, ...]  # of the columns
    wants_derivative: bool = False

    def init(self, model: Model) -> SystemState:
        shape = len(self.cut_sets.columns), len(self.search.starts)
        unknown = jnp.full(shape, jnp.nan, float)
        components = Components(
            directions=jnp.zeros((*shape, model.dimension)),
            betas=unknown,
            slopes=unknown,
            log_pfs=unknown[:, 0],
            nearest=jnp.zeros(shape[0]),
            gap_errors=jnp.zeros(shape[0]),
            statuses=jnp.full(shape[0], Status.MAX_CALLS.value, jnp.int32),
        )
        if not self.cut_sets.joint:
            return SystemState(jnp.int32(0), components, None)
        starts = jnp.asarray(self.search.starts, float)[: self._n_joint_starts]
        starts = jnp.tile(starts, (len(self.cut_sets.joint), 1))
        joint = self._joint_search(model, components).blank(starts)
        return SystemState(jnp.int32(0), components, joint)

    def step(
        self, model: Model, key: Array, index: Array, state: SystemState
    ) -> tuple[SystemState, Samples]:
        plan = self.search.plan
        n_components = len(self.cut_sets.columns)
        n_first = len(self.search.starts) * (1 + model.dimension * plan.is_black_box)
        is_due = (index < n_components) & (model.n_calls + n_first <= plan.max_calls)
        components = model.cond(
            is_due,
            lambda: self._with_component(model, key, index, state.components),
            lambda: state.components,
        )
        joint = state.joint
        if (blank := joint) is not None:
            single = components.nearest[np.array(self.cut_sets.single, int)]
            joint = model.cond(
                index == n_components,
                lambda: self._joint_search(model, components).finished(
                    blank, single.min(initial=jnp.inf)
                ),
                lambda: blank,
            )
        no_samples = Samples(jnp.zeros((1, model.dimension)), jnp.full(1, jnp.nan))
        return SystemState(index + 1, components, joint), no_samples

    def is_done(self, model: Model, state: SystemState) -> Array:
        return state.n_steps >= len(self.cut_sets.columns) + (state.joint is not None)

    def _with_component(
        self, model: Model, key: Array, index: Array, components: Components
    ) -> Components:
        """It begins with the system's counts, so that the budget holds for all together."""
        column = jnp.asarray(self.cut_sets.columns, jnp.int32)[index]
        before = calls_so_far(model)
        own = Model(uncounted(model).of_column(column), before)
        search = self.search
        blank = search.init(own)
        blank = blank._replace(tally=blank.tally._replace(earlier=before.total.as_float()))

        def iterate(carry: tuple[Array, SearchState]) -> tuple[Array, SearchState]:
            return carry[0] + 1, search.step(own, key, *carry)[0]

        _, state = own.while_loop(lambda x: ~x[1].is_last, iterate, (jnp.int32(0), blank))
        result, _, place = conclude(own, search, state)
        record_all(model, calls_so_far(own).since(before))
        nearest = jnp.fmin(jnp.maximum(result.betas[0], 0), state.nearest[1])
        # Where the cause is known, failure that was not seen may still be near.
        is_blind = jnp.isnan(result.log_pf) & (result.status != Status.NO_DESIGN_POINT.value)
        found = Components(
            directions=-place.normals,
            betas=result.betas,
            slopes=place.slopes,
            log_pfs=result.log_pf,
            nearest=jnp.where(is_blind, 0, nearest),
            gap_errors=jnp.nan_to_num(place.gap_errors[0], posinf=0),
            statuses=result.status,
        )
        return jax.tree.map(lambda table, row: table.at[index].set(row), components, found)

    @property
    def _n_joint_starts(self) -> int:
        most = _BLACK_BOX_JOINT_SEARCHES if self.search.plan.is_black_box else _JOINT_SEARCHES
        return max(min(most // len(self.cut_sets.joint), len(self.search.starts)), 1)

    def _joint_search(self, model: Model, components: Components) -> JointSearch:
        columns = self.cut_sets.column_table[len(self.cut_sets.single) :]
        columns = np.repeat(columns, self._n_joint_starts, axis=0)
        return JointSearch(model, self.search.plan, columns, components.gap_errors.max())

    def result(self, model: Model, state: SystemState) -> SystemFormResult:
        return self.result_and_surface(model, state)[0]

    def for_derivative(self) -> Self:
        return dataclasses.replace(self, wants_derivative=True)

    def result_and_surface(
        self, model: Model, state: SystemState
    ) -> tuple[SystemFormResult, Surface]:
        planes, slopes = self._planes(state)
        union = _on_host(planes, self.wants_derivative)
        n_rows = max(len(self.search.starts), min(len(self.cut_sets.members), _MOST_DESIGN_POINTS))
        rows = jnp.argsort(union.betas)[:n_rows]
        betas = union.betas[rows]
        is_found = ~jnp.isnan(betas)
        normals = -union.directions[rows]
        points = where_rows(is_found, -betas[:, None] * normals, 0)
        inputs = uncounted(model).inputs
        squares = jax.vmap(partial(squared_cosines, inputs.coupling()))(points, normals)

        def if_found(x: Array) -> Array:
            return where_rows(is_found, x, jnp.nan)

        shares = union.shares[rows]
        components = state.components
        own = np.array(self.cut_sets.component_of)
        alphas = where_rows(
            ~jnp.isnan(components.betas[:, 0]), components.directions[:, 0], jnp.nan
        )
        columns = self.cut_sets.column_table
        is_member = (columns[:, :, None] == np.arange(len(own))).any(axis=1)
        result = SystemFormResult(
            log_pf=union.log_pf,
            cov=jnp.full((), jnp.inf),
            status=self._status(state, union.log_pf),
            n_design_points=is_found.sum(dtype=jnp.int32),
            design_points=jax.tree.map(if_found, model.physical(points)),
            normal_points=if_found(points),
            betas=betas,
            shares=shares,
            importance=inputs.by_input(
                jnp.nansum(shares[:, None] * squares, axis=0) / jnp.nansum(shares)
            ),
            curvatures=jnp.zeros((len(rows), 0)),
            _normals=normals,
            component_betas=OrderedDict(
                zip(self.names, -tails.from_log_cdf(components.log_pfs[own]), strict=True)
            ),
            component_correlations=jnp.matmul(alphas[own], alphas[own].T, precision="highest"),
            cut_sets=jnp.asarray(is_member)[planes.cuts[rows]] & is_found[:, None],
            _log_bounds=union.bounds,
        )
        # A plane moves along its normal by dg/|∇g|.
        weights = jnp.where(union.fluxes > 0, union.fluxes / slopes, 0).ravel()
        centroids = union.centroids.reshape(len(weights), -1)
        by_plane = jnp.asarray(columns)[planes.cuts].ravel()
        sound = jnp.argmax(weights)  # stands in for the others, at which g may have no derivative
        surface = Surface(
            points=where_rows(weights > 0, centroids, centroids[sound][None]),
            weights=weights,
            is_smooth=jnp.bool_(True),
            columns=jnp.where(weights > 0, by_plane, by_plane[sound]),
        )
        return result, surface

    def _planes(self, state: SystemState) -> tuple[Linearised, Array]:
        """Of every search, and g's slope on each. A component's design points are searches too."""
        single = np.array(self.cut_sets.single, int)
        directions, betas, slopes = (x[single] for x in state.components[:3])
        n_members = self.cut_sets.member_table.shape[1]

        def padded(table: Array, value: float) -> Array:
            rows = table.reshape(betas.size, 1, *table.shape[2:])
            widths = [(0, 0), (0, n_members - 1), *[(0, 0)] * (rows.ndim - 2)]
            return jnp.pad(rows, widths, constant_values=value)

        cuts = np.repeat(np.arange(len(single), dtype=np.int32), betas.shape[1])
        planes = Linearised(
            padded(directions, 0), padded(betas, -np.inf), ~jnp.isnan(betas.ravel()), cuts
        )
        found = planes, padded(slopes, 1)
        if (joint := state.joint) is None:
            return jax.tree.map(jnp.asarray, found)
        numbers = np.arange(len(single), len(self.cut_sets.members), dtype=np.int32)
        is_found = joint.has_converged & ~joint.is_far
        more = Linearised(*joint[2:4], is_found, numbers.repeat(self._n_joint_starts))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), found, (more, joint.slopes))

    def _status(self, state: SystemState, log_pf: Array) -> Array:
        """A fault counts if it is in a cut set that may be near enough to matter."""
        components = state.components
        beta = jnp.maximum(-tails.from_log_cdf(log_pf), 0)
        radius = jnp.nan_to_num(jnp.sqrt(beta**2 - 2 * math.log(MINOR_SHARE)), nan=jnp.inf)
        is_member = self.cut_sets.member_table >= 0
        matters = jnp.max(
            components.nearest[self.cut_sets.member_table], axis=1, where=is_member, initial=0
        )
        matters = matters < radius
        statuses = components.statuses[self.cut_sets.member_table]
        # In a joint search, a member needs no design point of its own.
        is_joint = is_member.sum(axis=1, keepdims=True) > 1
        is_excused = is_joint & (statuses == Status.NO_DESIGN_POINT.value)
        statuses = jnp.where(is_member & matters[:, None] & ~is_excused, statuses, 0).ravel()
        is_spent = jnp.any(components.statuses == Status.MAX_CALLS.value)
        is_lost = jnp.isnan(log_pf)
        if (joint := state.joint) is not None:
            is_spent |= joint.is_spent
            is_settled = (joint.has_converged | joint.is_far).reshape(-1, self._n_joint_starts)
            is_lost |= jnp.any(matters[len(self.cut_sets.single) :] & ~is_settled.any(axis=1))
        return first_that_applies(
            (is_spent, Status.MAX_CALLS),
            (statuses.any(), statuses[jnp.argmax(statuses > 0)]),
            (is_lost, Status.NO_DESIGN_POINT),
        )

    def is_small(self) -> bool:
        return True

    def sample_counts(self) -> tuple[int, int]:
        return 1, 1

    def drawn(self, model: Model, state: SystemState) -> None:
        return None  # The components' searches have their own check for steps in g.


def _on_host(planes: Linearised, wants_fluxes: bool) -> Union:
    """In float32 both ways, since a callback's thread may not be in float64."""

    def in_float32(planes: Linearised) -> Union:
        directions, betas, is_found, cuts = map(np.asarray, planes)
        wide = Linearised(directions.astype(float), betas.astype(float), is_found, cuts)
        return Union(*(np.asarray(x, np.float32) for x in union_of(wide, wants_fluxes)))

    types = Union(*(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes_of_union(planes)))
    narrow = planes._replace(
        directions=planes.directions.astype(np.float32), betas=planes.betas.astype(np.float32)
    )
    found = jax.pure_callback(in_float32, types, narrow, vmap_method="sequential")
    return Union(*(x.astype(float) for x in found))
