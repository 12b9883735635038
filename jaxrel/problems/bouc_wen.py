"""A hysteretic oscillator under white noise."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.elementary import Normal
from jaxrel.model.problem import Problem
from jaxrel.problems.benchmark import Benchmark, tabulated

_DURATION = 8.0
_N_STEPS = 400
_N_FREQUENCIES = 150
_FREQUENCY_STEP = math.pi / 10
_INTENSITY = 0.03
_STIFFNESS = 5e6 / 6e4
_DAMPING_RATIO = 0.05
_ELASTIC_SHARE = 0.1
_YIELD = 0.04


def bouc_wen(max_displacement: float = 0.3) -> Benchmark:
    """Displacement of a Bouc-Wen oscillator after 8 s of white noise, in metres."""
    theta = Normal(0.0, 1.0, shape=(2 * _N_FREQUENCIES,))
    problem = Problem(_margin, {"theta": theta, "max_displacement": max_displacement})
    source = "The local subset paper, with the hysteresis law of its code. Line sampling."
    return tabulated(problem, source, {0.3: (7.910e-4, 2e-7)}, max_displacement)


def _margin(x: dict[str, Any]) -> Array:
    dtype = x["theta"].dtype
    step = _DURATION / _N_STEPS
    times = np.linspace(0, _DURATION, 2 * _N_STEPS + 1)
    phases = np.outer(times, _FREQUENCY_STEP * np.arange(1, _N_FREQUENCIES + 1))
    waves = -math.sqrt(2 * _INTENSITY * _FREQUENCY_STEP) * np.hstack(
        [np.cos(phases), np.sin(phases)]
    )
    force = jnp.matmul(jnp.asarray(waves, dtype), x["theta"], precision="highest")

    def runge_kutta(state: Array, forces: tuple[Array, Array, Array]) -> tuple[Array, None]:
        first = _rates(state, forces[0])
        second = _rates(state + step / 2 * first, forces[1])
        third = _rates(state + step / 2 * second, forces[1])
        fourth = _rates(state + step * third, forces[2])
        return state + step / 6 * (first + 2 * (second + third) + fourth), None

    final, _ = lax.scan(runge_kutta, jnp.zeros(3, dtype), (force[:-1:2], force[1::2], force[2::2]))
    return final[0] + x["max_displacement"]


def _rates(state: Array, force: Array) -> Array:
    displacement, velocity, hysteresis = state
    spring = _STIFFNESS * (
        _ELASTIC_SHARE * displacement + (1 - _ELASTIC_SHARE) * _YIELD * hysteresis
    )
    acceleration = force - 2 * _DAMPING_RATIO * math.sqrt(_STIFFNESS) * velocity - spring
    # The usual law divides this by the yield displacement. Only this form gives the published pf.
    yielding = hysteresis**2 * (jnp.abs(velocity) * hysteresis + velocity * jnp.abs(hysteresis)) / 2
    return jnp.stack([velocity, acceleration, velocity - yielding])
