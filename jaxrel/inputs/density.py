"""The joint density of a problem's inputs, for the score function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.distribution import Distribution, has_atoms
from jaxrel.inputs.from_scipy import Discrete
from jaxrel.inputs.parameters import as_float
from jaxrel.inputs.varied import VariedDiscrete
from jaxrel_kernels import tails


def log_density(inputs: Inputs, x: Any) -> Array:
    """At one point, in the form that g receives. Only its derivatives are complete.

    It leaves out vectors, and discrete inputs whose parameters are not leaves.
    """
    total = jnp.zeros(())
    scores = jnp.zeros(inputs.dimension)
    for index, (start, entry) in enumerate(inputs.with_starts()):
        if not isinstance(entry, Distribution):
            continue
        own = as_float(x[inputs.names[index]] if inputs.names else x[index] if inputs.listed else x)
        if isinstance(entry, VariedDiscrete):
            total += jnp.sum(entry.log_mass_change(own))
        elif has_atoms(entry):
            # Of a SciPy law's atoms, none depends on a leaf.
            total += 0 if isinstance(entry, Discrete) else jnp.sum(entry.logpdf(own))
        else:
            score, slope = jax.jvp(entry.to_normal, (own,), (jnp.ones_like(own),))
            total += jnp.sum(tails.log_density(score) + jnp.log(slope))
            scores = scores.at[start : start + score.size].set(score.ravel())
    if (coupling := inputs.coupling()) is None:
        return total
    slopes = 1 / jnp.diag(coupling.factor)
    if coupling.freedom is not None:
        slopes = jnp.diag(jax.jacfwd(coupling.decouple)(scores))  # The map is triangular.
    gain = tails.log_density(coupling.decouple(scores)) - tails.log_density(scores)
    return total + jnp.sum(gain) + jnp.sum(jnp.log(slopes))
