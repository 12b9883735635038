"""Whether g changes in steps about a design point, which its gradient there does not show.

A discrete input, a rounded one or a table gives a derivative of exactly 0, however much it matters.
So we follow g along lines through the point, and weigh what its slopes there leave unexplained.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.copulas import Coupling
from jaxrel.methods.form.calls import Caller, Tally
from jaxrel.methods.form.differences import FINE_STEP
from jaxrel.methods.form.lines import NEAR_REACH, oblique, unexplained
from jaxrel.methods.form.place import Place
from jaxrel_kernels import tails
from jaxrel_kernels.rows import dot

_CENTRE = 12
_N_NODES = 2 * _CENTRE + 1
_FIRST_LOOK = np.isin(np.abs(np.arange(_N_NODES) - _CENTRE), [_CENTRE // 4, _CENTRE])
_FLAT = 1e-3  # An input with a smaller direction cosine may have none at all.
# Inputs beyond these numbers share their lines.
_FLAT_LINES = 16
_OTHER_LINES = 8
_NEAR_LINES = 2  # Two hidden slopes may cancel along one line, but hardly along both.
_BEYOND_BETA = 1.5  # A step further out than this is too rare to add much to pf.
_SHORTEST_REACH = 4.0
_NUDGE = 1e-3  # by which a point is moved after a crash
_ATTEMPTS = 4


class _Lines(NamedTuple):
    directions: Array  # (lines, dimension), with one standard deviation as their unit
    wanted: Array
    # Where a line starts on an atom, the search saw none of its slopes, so they explain nothing.
    leaves_atom: Array


def hidden_change(
    caller: Caller, tally: Tally, place: Place, coupling: Coupling | None, is_nearest: Array
) -> tuple[Array, Tally]:
    """By what share of itself such steps change one design point's probability."""
    slopes, to_normal = _in_own_scores(place, coupling)
    error = place.angle_errors / len(slopes) ** 0.5
    is_discrete = jnp.asarray(~caller.model.continuous_coordinates)
    has_no_slope = jnp.abs(slopes) <= _FLAT + 3 * error
    is_flat = has_no_slope | is_discrete
    flat = _flat_lines(is_flat, has_no_slope & is_discrete, to_normal)
    nodes = _nodes(jnp.maximum(jnp.abs(place.betas) + _BEYOND_BETA, _SHORTEST_REACH))
    if caller.is_black_box:
        return _by_differences(caller, tally, place, flat, nodes)
    others = _other_lines(~is_flat & is_nearest, to_normal, place.normals)
    return _by_gradients(caller, tally, place, flat, others, nodes)


def _nodes(reach: Array | float) -> Array:
    return jnp.arange(-_CENTRE, _CENTRE + 1, dtype=float) * (reach / _CENTRE)


def _in_own_scores(
    place: Place, coupling: Coupling | None
) -> tuple[Array, Callable[[Array], Array]]:
    """The normal by the inputs' own scores, and the map of moves of those scores to moves of u."""
    if coupling is None:
        return place.normals, lambda moves: moves
    _, linear = jax.linearize(coupling.decouple, coupling.couple(place.points))
    (slopes,) = jax.linear_transpose(linear, place.points)(place.normals)
    return slopes / jnp.linalg.norm(slopes), jax.vmap(linear)


def _dealt(is_chosen: Array, most_lines: int) -> Array:
    """(lines, dimension): the chosen inputs, dealt to the lines in turn."""
    n_lines = min(len(is_chosen), most_lines)
    turns = (jnp.cumsum(is_chosen, dtype=int) - 1) % n_lines
    return is_chosen[None] & (turns[None] == jnp.arange(n_lines)[:, None])


def _flat_lines(is_flat: Array, is_on_atom: Array, to_normal: Callable[[Array], Array]) -> _Lines:
    """One for each flat input, and one for all, since two may matter only together."""
    members = _dealt(is_flat, _FLAT_LINES)
    lengths = jnp.append(jnp.sqrt(members.sum(axis=1, dtype=float)), 1)
    directions = to_normal(jnp.concatenate([members, is_flat[None]]).astype(float))
    directions *= (lengths / jnp.linalg.norm(directions, axis=1))[:, None]
    wanted = jnp.append(members.any(axis=1), is_flat.sum() > 1)
    leaves_atom = jnp.append((members & is_on_atom[None]).any(axis=1), False)
    return _Lines(jnp.nan_to_num(directions), wanted, leaves_atom)


def _other_lines(is_chosen: Array, to_normal: Callable[[Array], Array], normal: Array) -> _Lines:
    """Along the limit state, for inputs that g may use both smoothly and in steps."""
    directions = to_normal(_dealt(is_chosen, _OTHER_LINES).astype(float))
    directions -= dot(directions, normal[None])[:, None] * normal[None]
    lengths = jnp.linalg.norm(directions, axis=1)
    wanted = lengths > _FLAT
    return _Lines(jnp.nan_to_num(directions / lengths[:, None]), wanted, jnp.zeros_like(wanted))


def _by_gradients(
    caller: Caller, tally: Tally, place: Place, flat: _Lines, others: _Lines, nodes: Array
) -> tuple[Array, Tally]:
    """One loop serves all kinds of line, so that g is compiled only once more."""
    near = np.array([oblique(len(place.points), number) for number in range(_NEAR_LINES)])
    directions = jnp.concatenate([jnp.asarray(near, float), flat.directions, others.directions])
    needed = jnp.concatenate([jnp.ones(_NEAR_LINES, bool), flat.wanted])
    # The other lines are a precaution, which a tight budget may go without.
    n_lines = needed.sum() + others.wanted.sum()
    wanted = jnp.append(needed, others.wanted & caller.affords(tally, n_lines * _N_NODES))
    is_affordable = caller.affords(tally, wanted.sum() * _N_NODES)
    leaves_atom = jnp.concatenate(
        [jnp.zeros(_NEAR_LINES, bool), flat.leaves_atom, others.leaves_atom]
    )
    order = jnp.argsort(~wanted, stable=True)
    near_length = 2 * NEAR_REACH * float(np.sqrt(np.mean(near**2)))

    def follow(turn: Array, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        largest, tally = carry
        direction = directions[order[turn]]
        is_near = order[turn] < _NEAR_LINES
        own_nodes = jnp.where(is_near, _nodes(NEAR_REACH), nodes)
        points = place.points[None] + own_nodes[:, None] * direction[None]
        values, gradients, tally = caller.with_gradients(tally, points)
        changes = (values - place.values) / place.slopes
        slopes = dot(gradients / place.slopes, direction[None])
        slopes = jnp.where(leaves_atom[order[turn]], 0, slopes)
        steps = unexplained(own_nodes, changes, slopes, 0)
        # A hidden slope s turns β into β/√(1 + s²).
        of_slope = (1 + place.betas**2) * (steps.sum() / near_length) ** 2 / 2
        change = jnp.where(is_near, of_slope, _change_of_pf(place.betas, nodes, changes, steps))
        return jnp.fmax(largest, change), tally

    start = jnp.zeros(()), tally.spent_if(~is_affordable)
    return lax.fori_loop(0, jnp.where(is_affordable, wanted.sum(), 0), follow, start)


def _by_differences(
    caller: Caller, tally: Tally, place: Place, lines: _Lines, nodes: Array
) -> tuple[Array, Tally]:
    """A first look of four calls clears an input that g ignores, and a few more a smooth one."""
    points = place.points[None, None] + nodes[None, :, None] * lines.directions[:, None]
    fine_step = jnp.where(place.noises > 0, (nodes[1] - nodes[0]) / 3, FINE_STEP)
    pairs = jnp.stack([points, points + fine_step * lines.directions[:, None]], axis=2)
    nudge = _NUDGE * jnp.asarray(oblique(len(place.points)))[None, None, None]
    n_attempts = _ATTEMPTS if caller.model.skips_nan else 1

    def changes_at(groups: Array, wanted: Array, tally: Tally) -> tuple[Array, Tally]:
        values, _, tally = caller.finite_values(
            tally, lambda attempt: groups + attempt.astype(float) * nudge, wanted, n_attempts
        )
        return (values - place.values) / place.slopes, tally

    def along(wanted: Array, tally: Tally) -> tuple[Array, Array, Tally]:
        both, tally = changes_at(pairs, wanted, tally)
        slopes = (both[..., 1] - both[..., 0]) / fine_step
        return both[..., 0], jnp.where(lines.leaves_atom[:, None], 0, slopes), tally

    allowance = _FLAT + 6 * place.gap_errors
    changes, tally = changes_at(pairs[:, :, :1], lines.wanted[:, None] & _FIRST_LOOK[None], tally)
    changes, slopes, tally = along(jnp.abs(changes[..., 0]) > allowance, tally)
    # From a flat start, a g that bends one way changes by less than its last slope says.
    is_suspect = jnp.abs(changes) > 1.5 * jnp.abs(nodes[None] * slopes) + allowance
    changes, slopes, tally = along(
        is_suspect.any(axis=1, keepdims=True).repeat(len(nodes), 1), tally
    )

    def on_line(changes: Array, slopes: Array) -> Array:
        # A difference that is wide enough for noise may itself span a step.
        slopes = jnp.where(place.noises > 0, _gentler_secants(nodes, changes), slopes)
        steps = unexplained(nodes, changes, slopes, 10 * place.gap_errors)
        return _change_of_pf(place.betas, nodes, changes, steps)

    return jax.vmap(on_line)(changes, slopes).max(), tally


def _gentler_secants(nodes: Array, values: Array) -> Array:
    """At each node, the less steep of the secants on its two sides."""
    secants = jnp.pad(jnp.diff(values) / jnp.diff(nodes), 1, mode="edge")
    return jnp.where(jnp.abs(secants[1:]) < jnp.abs(secants[:-1]), secants[1:], secants[:-1])


def _change_of_pf(beta: Array, nodes: Array, changes: Array, steps: Array) -> Array:
    """|P/Φ(−|β|) − 1|, where P allows for the `steps` between the nodes of one line."""
    shifts = jnp.cumsum(jnp.pad(steps, (1, 0)))
    shifts -= shifts[_CENTRE]
    # Across a pole the slopes mislead, so no more is put down to steps than g has really changed.
    changes = jnp.where(jnp.isfinite(changes), changes, shifts)
    shifts = jnp.clip(shifts, jnp.minimum(changes, 0), jnp.maximum(changes, 0))
    edges = jnp.pad((nodes[1:] + nodes[:-1]) / 2, 1, mode="edge").at[:: len(nodes)].mul(2)
    distances = jnp.abs(beta) + jnp.where(beta < 0, -shifts, shifts)
    log_terms = tails.log_mass(edges[:-1], edges[1:]) + tails.log_cdf(-distances)
    return jnp.abs(jnp.expm1(jax.nn.logsumexp(log_terms) - tails.log_cdf(-jnp.abs(beta))))
