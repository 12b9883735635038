"""Sampling one level, for any target: independent points at first, and Markov chains after."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax

from jaxrel_kernels import moves
from jaxrel_kernels.batching import on_cpu
from jaxrel_kernels.moves import Evaluate, Points, Population, Proposal, Share


class ChainLayout(NamedTuple):
    """The sizes of a level, and where its chains' states go among its rows."""

    n_independent: int
    independent_at_once: int
    n_steps: int
    chains_at_once: int
    first_row: int = 0
    backward: bool = False  # The last step goes first, so that a burn-in can be left off the end.


class Transition(NamedTuple):
    """One Metropolis–Hastings step of all chains."""

    propose: Proposal
    spread: Array
    accepts: Callable[[Array, Points, Points], Array]  # (stream, states, candidates) -> (chains,)


def sample_level(
    layout: ChainLayout,
    transition: Transition,
    evaluate: Evaluate,
    stream: Array,
    population: Population,
    starts: Points,
    *,
    is_first: Array | bool,
    shares: tuple[Share, Share] | None = None,
) -> Population:
    """`population` with the level's new samples, or with one worker's `shares` of them.

    If `is_first` is traced, both ways are in the program, and one compiled body serves all levels.
    """

    def sample(is_first: Array | bool) -> Population:
        drawn = moves.fill_independently(
            population,
            stream,
            evaluate,
            when=is_first,
            n_points=layout.n_independent,
            block_size=layout.independent_at_once,
            share=shares[0] if shares else None,
        )
        return moves.fill_by_chains(
            drawn,
            stream,
            evaluate,
            transition.propose,
            transition.accepts,
            when=is_first ^ True,
            spread=transition.spread,
            starts=starts,
            first_row=0 if shares else layout.first_row,
            n_steps=layout.n_steps,
            block_size=layout.chains_at_once,
            backward=layout.backward,
            share=shares[1] if shares else None,
        )

    if on_cpu() or isinstance(is_first, bool):
        return sample(is_first)
    # An accelerator would ask its host after each trip of a loop whose count is not fixed.
    return lax.cond(is_first, lambda: sample(True), lambda: sample(False))
