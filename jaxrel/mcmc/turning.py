"""A level whose chains try a random direction before each step, for a g that costs little.

A turn keeps the distance from the origin, so in a few dimensions it carries a chain from one
failure region to another. Turn and step each leave φ(u | g(u) ≤ threshold) invariant, and so
does the one after the other. They cannot be merged into one proposal: a rejected step would then
undo an accepted turn, which biases the chain.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.mcmc.level import Filled, SubsetState, chain_starts, kept_seeds, transition_within
from jaxrel.mcmc.plan import LevelPlan
from jaxrel_kernels import moves
from jaxrel_kernels.moves import Evaluate, Points, Population
from jaxrel_kernels.noise import substream

# A turn doubles the cost of a step, which rarer successes than this do not repay.
_USEFUL_SHARE = 0.02
# The moves between two samples, in their order.
_TURN = 0
_STEP = 1


def are_turns_useful(n_accepted: int, n_steps: int) -> bool:
    """Whether the next level should turn too. Its region is smaller, so fewer will succeed."""
    return n_accepted >= _USEFUL_SHARE * n_steps


def fill_level_with_turns(
    plan: LevelPlan, evaluate: Evaluate, stream: Array, state: SubsetState, is_turning: Array
) -> tuple[Filled, Array]:
    """A level after the first, laid out as by `fill_level`, and the number of accepted turns.

    A sample counts as new if its step was accepted, so turns do not affect the proposal's spread.
    """
    starts, started_by, seed_offset = chain_starts(plan, stream, state)
    transition = transition_within(plan, state)

    def move(kind: Array, stream: Array, chains: Points) -> Population:
        def propose(stream: Array, points: Array, spread: Array) -> Array:
            return lax.cond(
                kind == _TURN,
                lambda: moves.random_direction(stream, points),
                lambda: transition.propose(stream, points, spread),
            )

        return moves.fill_by_chains(
            Population.of(chains, jnp.zeros(plan.n_chains, bool)),
            stream,
            evaluate,
            propose,
            transition.accepts,
            when=True,
            spread=transition.spread,
            starts=chains,
            first_row=0,
            n_steps=1,
            block_size=plan.chains_at_once,
        )

    def next_sample(chains: Points, index: Array) -> tuple[Points, tuple[Points, Array]]:
        def one_move(kind: Array, carry: tuple[Points, Array]) -> tuple[Points, Array]:
            chains, accepted = carry
            moved = move(kind, substream(stream, 2 * index + kind, 0), chains)
            chains = Points(moved.points, moved.values, moved.failed_components)
            return chains, accepted.at[kind].set(moved.is_new)

        # A loop over the two moves, so that g is compiled once.
        first = jnp.where(is_turning, _TURN, _STEP)
        none_accepted = jnp.zeros((2, plan.n_chains), bool)
        chains, accepted = lax.fori_loop(first, _STEP + 1, one_move, (chains, none_accepted))
        return chains, (chains, accepted)

    _, by_step = lax.scan(next_sample, starts, jnp.arange(plan.n_chain_steps))
    grown, accepted = by_step

    def after(kept: Array, states: Array) -> Array:
        return jnp.concatenate([kept, states.reshape(plan.n_new, *kept.shape[1:])])

    samples = jax.tree.map(after, kept_seeds(plan, state), grown)
    is_new = after(jnp.zeros(plan.n_kept, bool), accepted[:, _STEP])
    filled = Filled(Population.of(samples, is_new), started_by, seed_offset)
    return filled, accepted[:, _TURN].sum()
