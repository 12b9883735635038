"""From the searches' ends to distinct design points, a probability and importance factors."""

from collections import OrderedDict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.collection import Inputs
from jaxrel.methods.form.curvature import calls_for_curvatures, curvatures_at
from jaxrel.methods.form.search import Place, Search, SearchState
from jaxrel.methods.gradient.surface import Surface
from jaxrel.model.batched import Model
from jaxrel.results.form import FormResult
from jaxrel.results.status import Status, first_that_applies
from jaxrel_kernels import tails

_SAME_POINT, _CLEARLY_NEARER = 0.2, 0.02
# Factors 1 + βκ: below the first a point is a saddle, and below the second too near being one.
_SADDLE, _SHARP = -0.05, 0.1
_MINOR_SHARE = 0.01
_N_SLICES = 64


def conclude(model: Model, search: Search, state: SearchState) -> tuple[FormResult, Surface]:
    """The result of FORM or SORM, and the design points as the limit state."""
    plan, formula = search._plan, search._plan.formula
    side = jnp.where(state.origin_fails, -1, 1).astype(float)
    place, is_found = _distinct(state.place, search.has_converged(state), side)
    # From here on, probabilities are of the side of the limit state that the origin is not on.
    distances = side * place.betas
    log_terms = tails.log_cdf(-distances)
    curvatures, is_sharp = jnp.zeros((len(distances), 0)), jnp.zeros_like(is_found)
    is_spent = search.is_spent(state) & ~state.has_ended.all()

    if formula is not None and model.dimension > 1:
        cost = is_found.sum(dtype=float) * calls_for_curvatures(model.dimension, plan.step)
        is_unaffordable = state.calls.as_float() + cost > plan.max_calls
        curvatures, n_calls, n_nan = _curvatures(
            model, place, is_found & ~is_unaffordable, plan.step
        )
        state = state._replace(calls=state.calls.plus(n_calls), nans=state.nans.plus(n_nan))
        hazards = jnp.exp(tails.log_density(distances) - log_terms)
        scales = side * (distances if formula == "breitung" else hazards)
        factors = 1 + scales[:, None] * curvatures
        is_saddle = jnp.any(1 + place.betas[:, None] * curvatures < _SADDLE, axis=1)
        is_found &= ~is_saddle.at[0].set(False)
        log_terms -= jnp.sum(jnp.log(factors), axis=1) / 2
        is_sharp = is_found & ~jnp.all(factors > _SHARP, axis=1)
        is_spent |= is_unaffordable
        order = jnp.argsort(~is_found, stable=True)
        place, is_found, distances, log_terms, curvatures, is_sharp = jax.tree.map(
            lambda x: x[order], (place, is_found, distances, log_terms, curvatures, is_sharp)
        )

    own_parts = jnp.where(is_found, _new_parts(place.normals, distances), 0)
    log_terms = jnp.minimum(jnp.where(own_parts > 0, log_terms + jnp.log(own_parts), -jnp.inf), 0)
    # Each term is the chance of one half-space outside those before, so the chance of none is e^−h.
    log_hazards = jnp.where(
        log_terms < -20, log_terms, jnp.log(-tails.log_one_minus_exp(log_terms))
    )
    log_hazard, shares = jax.nn.logsumexp(log_hazards), jax.nn.softmax(log_hazards)
    hazard, valid = jnp.exp(log_hazard), model.has_valid_parameters()
    log_any = jnp.where(log_hazard < -20, log_hazard, tails.log_one_minus_exp(-hazard))
    log_pf = jnp.where(state.origin_fails, -hazard, log_any)
    log_pf = jnp.where(valid & is_found.any(), log_pf, jnp.nan)
    status = first_that_applies(
        (~valid, Status.INVALID_PARAMETER),
        (is_spent, Status.MAX_CALLS),
        (
            ~is_found.any() | (state.nearest < distances[0] - _CLEARLY_NEARER),
            Status.NO_DESIGN_POINT,
        ),
        (model.warns_of_nan & (state.nans.as_float() > 0), Status.MODEL_NAN),
        (jnp.any(is_sharp & ~(shares < _MINOR_SHARE)), Status.SHARP_CURVATURE),
    )

    def if_found(x: Array) -> Array:
        return jnp.where(is_found.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan)

    points = -place.betas[:, None] * place.normals
    points = jnp.where(is_found[:, None], points, points[:1])
    inputs = search._problem._inputs
    squares = jax.vmap(partial(_importance, inputs))(points, place.normals)
    result = FormResult(
        log_pf=log_pf,
        cov=jnp.full((), jnp.inf),
        status=status,
        component_shares=OrderedDict(),
        n_design_points=is_found.sum(dtype=jnp.int32),
        design_points=jax.tree.map(if_found, model.physical(points)),
        normal_points=if_found(points),
        betas=if_found(place.betas),
        shares=if_found(shares),
        importance=inputs.by_input(
            jnp.sum(shares[:, None] * jnp.nan_to_num(if_found(squares)), axis=0)
        ),
        curvatures=if_found(curvatures),
        _calls=state.calls,
        _nans=state.nans,
    )
    # A design point moves along its normal by dg/|∇g|.
    log_rates = tails.log_density(distances) - tails.log_one_minus_exp(log_terms) - hazard
    weights = own_parts * jnp.exp(log_rates - log_pf) / place.slopes
    return result, Surface(points, jnp.where(is_found, weights, 0), jnp.bool_(True))


def _distinct(place: Place, has_converged: Array, side: Array) -> tuple[Place, Array]:
    """Sorted by distance, with the first of each cluster marked. A far side of a patch is not."""
    counts = has_converged & (side * place.betas > -_CLEARLY_NEARER)
    order = jnp.argsort(jnp.where(counts, side * place.betas, jnp.inf))
    place, counts = jax.tree.map(lambda x: x[order], (place, counts))
    gaps = jnp.linalg.norm(place.points[:, None] - place.points[None], axis=2)
    is_found = counts & ~jnp.tril(gaps < _SAME_POINT, -1).any(axis=1)
    order = jnp.argsort(~is_found, stable=True)
    return jax.tree.map(lambda x: x[order], (place, is_found))


def _curvatures(model: Model, place: Place, wanted: Array, step: float | None) -> tuple[Array, ...]:
    def at(own: tuple[Place, Array]) -> tuple[Array, Array, Array]:
        skipped = jnp.full(model.dimension - 1, jnp.nan), jnp.int32(0), jnp.int32(0)
        return lax.cond(own[1], lambda: curvatures_at(model, *own[0], step), lambda: skipped)

    curvatures, *counts = lax.map(at, (place, wanted))
    return curvatures, *(count.sum(dtype=jnp.int32) for count in counts)


def _new_parts(normals: Array, distances: Array) -> Array:
    """P(half-space | not the nearer one that it depends on most), over P(half-space)."""
    cosines = jnp.clip(jnp.matmul(normals, normals.T, precision="highest"), -0.99999, 0.99999)
    slices = np.log((np.arange(_N_SLICES) + 0.5) / _N_SLICES).astype(distances.dtype)
    depths = -tails.from_log_cdf(tails.log_cdf(-distances)[:, None] + slices[None])
    scores = cosines[..., None] * depths[:, None] - distances[None, :, None]
    overlaps = jnp.exp(tails.log_cdf(scores / jnp.sqrt(1 - cosines**2)[..., None])).mean(axis=2)
    chances = jnp.exp(tails.log_cdf(-distances))[None]
    dependence = jnp.tril(jnp.abs(overlaps - chances), -1)
    closest = jnp.argmax(dependence, axis=1, keepdims=True)
    parts = jnp.take_along_axis((1 - overlaps) / (1 - chances), closest, axis=1)
    return parts[:, 0].at[0].set(1)


def _importance(inputs: Inputs, point: Array, normal: Array) -> Array:
    """Squared direction cosines; for dependent inputs, of the gradient in their own scores."""
    if coupling := inputs._coupling():
        (normal,) = jax.vjp(coupling.decouple, coupling.couple(point))[1](normal)
    return normal**2 / jnp.sum(normal**2)
