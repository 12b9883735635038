"""From design points to a probability and importance factors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.copulas import Coupling
from jaxrel.methods.form.calls import Caller, Tally
from jaxrel.methods.form.curvature import calls_for_curvatures, curvatures_at
from jaxrel.methods.form.design_points import distinct, does_origin_fail
from jaxrel.methods.form.diagnosis import Answer, diagnose
from jaxrel.methods.form.place import Place
from jaxrel.methods.form.search import DesignPointSearch, SearchState
from jaxrel.results.form import FormResult
from jaxrel.runtime.gradient.surface import Surface
from jaxrel.runtime.model import Model, record_all
from jaxrel_kernels import tails
from jaxrel_kernels.rows import where_rows

# Factors 1 + βκ: below the first a point is a saddle, and below the second too near being one.
_SADDLE = -0.05
_SHARP = 0.1
_N_SLICES = 64  # of equal probability, over which the overlap of two half-spaces is averaged
_LOG_TINY = -20  # Below this log p, −log(1 − p) is p to nine digits.
_NEARLY_PARALLEL = 0.99999  # The cosine 1 would divide by 0.


def conclude(
    model: Model, search: DesignPointSearch, state: SearchState
) -> tuple[FormResult, Surface, Place]:
    """The result of FORM or SORM, the design points as the limit state, and what g is there."""
    calls_before = state.tally.calls
    formula = search.plan.formula
    caller = search.caller(model)
    has_converged = search.has_converged(state)
    origin_fails = does_origin_fail(state, has_converged)
    side = jnp.where(origin_fails, -1, 1).astype(float)
    place, is_found = distinct(state.place, has_converged, side, may_be_noisy=caller.is_black_box)
    # From here on, probabilities are of the side of the limit state that the origin is not on.
    distances = side * place.betas
    log_terms = tails.log_cdf(-distances)
    curvatures = jnp.zeros((len(distances), 0))
    is_sharp = jnp.zeros_like(is_found)

    if formula is not None and model.dimension > 1:
        curvatures, tally = _curvatures(caller, state.tally, place, is_found, search.plan.step)
        state = state._replace(tally=tally)
        factors = _second_order_factors(formula, side, distances, log_terms, curvatures)
        is_saddle = jnp.any(1 + place.betas[:, None] * curvatures < _SADDLE, axis=1)
        is_found &= ~is_saddle.at[0].set(False)
        log_terms -= jnp.sum(jnp.log(factors), axis=1) / 2
        is_sharp = is_found & ~jnp.all(factors > _SHARP, axis=1)
        order = jnp.argsort(~is_found, stable=True)
        place, is_found, distances, log_terms, curvatures, is_sharp = jax.tree.map(
            lambda x: x[order], (place, is_found, distances, log_terms, curvatures, is_sharp)
        )

    own_parts = jnp.where(is_found, _new_parts(place.normals, distances), 0)
    log_terms = jnp.minimum(jnp.where(own_parts > 0, log_terms + jnp.log(own_parts), -jnp.inf), 0)
    log_any, hazard, shares = _union(log_terms)
    log_pf = jnp.where(origin_fails, -hazard, log_any)
    log_pf = jnp.where(is_found.any(), log_pf, jnp.nan)

    inputs = caller.model.inputs
    coupling = inputs.coupling()
    answer = Answer(place, is_found, shares, curvatures, is_sharp, origin_fails)
    status, tally = diagnose(caller, search, state, answer, coupling)
    record_all(model, tally.calls.since(calls_before))

    def if_found(x: Array) -> Array:
        return where_rows(is_found, x, jnp.nan)

    points = where_rows(is_found, place.aims, place.aims[:1])
    squares = jax.vmap(partial(squared_cosines, coupling))(points, place.normals)
    result = FormResult(
        log_pf=log_pf,
        cov=jnp.full((), jnp.inf),
        status=status,
        n_design_points=is_found.sum(dtype=jnp.int32),
        design_points=jax.tree.map(if_found, model.physical(points)),
        normal_points=if_found(points),
        betas=if_found(place.betas),
        shares=if_found(shares),
        importance=inputs.by_input(
            jnp.sum(shares[:, None] * jnp.nan_to_num(if_found(squares)), axis=0)
        ),
        curvatures=if_found(curvatures),
        _normals=if_found(place.normals),
    )
    # A design point moves along its normal by dg/|∇g|.
    log_rates = tails.log_density(distances) - tails.log_one_minus_exp(log_terms) - hazard
    weights = own_parts * jnp.exp(log_rates - log_pf) / place.slopes
    return result, Surface(points, jnp.where(is_found, weights, 0), jnp.bool_(True)), place


def _second_order_factors(
    formula: str, side: Array, distances: Array, log_tails: Array, curvatures: Array
) -> Array:
    """The factors in pf = Φ(−β) · Π (1 + c·κᵢ)^−½, for each point and curvature.

    Breitung has c = β, and Hohenbichler c = φ(β)/Φ(−β). `log_tails` is log Φ(−β).
    """
    hazards = jnp.exp(tails.log_density(distances) - log_tails)
    scales = side * (distances if formula == "breitung" else hazards)
    return 1 + scales[:, None] * curvatures


def _union(log_terms: Array) -> tuple[Array, Array, Array]:
    """log P(any half-space) = log(1 − e^−h), h = −Σ log(1 − pᵢ), and each term's share of h.

    The term pᵢ is the chance of one half-space outside those before it.
    """
    exact = jnp.log(-tails.log_one_minus_exp(log_terms))
    log_hazards = jnp.where(log_terms < _LOG_TINY, log_terms, exact)
    log_hazard = jax.nn.logsumexp(log_hazards)
    hazard = jnp.exp(log_hazard)
    log_any = jnp.where(log_hazard < _LOG_TINY, log_hazard, tails.log_one_minus_exp(-hazard))
    return log_any, hazard, jax.nn.softmax(log_hazards)


def _curvatures(
    caller: Caller, tally: Tally, place: Place, is_found: Array, step: float | None
) -> tuple[Array, Tally]:
    """At all the design points, which come first, or at none if the budget is too small."""
    n_starts, dimension = place.points.shape
    cost = is_found.sum(dtype=float) * calls_for_curvatures(dimension, caller.is_black_box)
    is_affordable = caller.affords(tally, cost)

    def with_point(index: Array, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        own, tally = curvatures_at(caller, carry[1], place.of_search(index), step)
        return carry[0].at[index].set(own), tally

    start = jnp.full((n_starts, dimension - 1), jnp.nan, float), tally.spent_if(~is_affordable)
    return lax.fori_loop(0, jnp.where(is_affordable, is_found.sum(), 0), with_point, start)


def _new_parts(normals: Array, distances: Array) -> Array:
    """P(half-space | not the nearer one that it depends on most), over P(half-space)."""
    cosines = jnp.clip(
        jnp.matmul(normals, normals.T, precision="highest"), -_NEARLY_PARALLEL, _NEARLY_PARALLEL
    )
    slices = np.log((np.arange(_N_SLICES) + 0.5) / _N_SLICES).astype(distances.dtype)
    depths = -tails.from_log_cdf(tails.log_cdf(-distances)[:, None] + slices[None])
    scores = cosines[..., None] * depths[:, None] - distances[None, :, None]
    overlaps = jnp.exp(tails.log_cdf(scores / jnp.sqrt(1 - cosines**2)[..., None])).mean(axis=2)
    chances = jnp.exp(tails.log_cdf(-distances))[None]
    dependence = jnp.tril(jnp.abs(overlaps - chances), -1)
    closest = jnp.argmax(dependence, axis=1, keepdims=True)
    parts = jnp.take_along_axis((1 - overlaps) / (1 - chances), closest, axis=1)
    return parts[:, 0].at[0].set(1)


def squared_cosines(coupling: Coupling | None, point: Array, normal: Array) -> Array:
    """Squared direction cosines; for dependent inputs, of the gradient in their own scores."""
    if coupling is not None:
        (normal,) = jax.vjp(coupling.decouple, coupling.couple(point))[1](normal)
    return normal**2 / jnp.sum(normal**2)
