"""Structural models."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.inputs.elementary import LogNormal, Normal
from jaxrel.inputs.extreme_value import Gumbel
from jaxrel.model.problem import Problem
from jaxrel.problems.benchmark import Benchmark, normal_average, normal_cdf, tabulated

Point = dict[str, Any]
_SPAN = 6.0
_MODULUS = 2.6e4


def _cantilever(x: Point) -> Array:
    return _SPAN / 325 - 3 * _SPAN**4 * x["load"] / (2 * _MODULUS * x["depth"] ** 3)


def cantilever() -> Benchmark:
    """Tip deflection of a uniformly loaded beam."""
    load = (1e-3, 2e-4)
    depth = (0.3, 0.03)

    def pf_given_depth(v: float) -> float:
        capacity = 2 * _MODULUS * (depth[0] + depth[1] * v) ** 3 / (3 * 325 * _SPAN**3)
        return normal_cdf((load[0] - capacity) / load[1])

    problem = Problem(_cantilever, {"load": Normal(*load), "depth": Normal(*depth)})
    return Benchmark(problem, normal_average(pf_given_depth), "Bect, Li and Vazquez (2017). Exact.")


def _truss(x: Point) -> Array:
    # The truss is statically determinate, so virtual work gives the deflection exactly.
    outer, middle, inner = (x["P"][i] + x["P"][5 - i] for i in range(3))
    chords = (36 * outer + 100 * middle + 140 * inner) / (x["E1"] * x["A1"])
    diagonals = math.sqrt(2) * (2 * outer + 6 * middle + 10 * inner) / (x["E2"] * x["A2"])
    return x["max_deflection"] - chords - diagonals


def truss(max_deflection: float = 0.12) -> Benchmark:
    """Midspan deflection of a 23-bar Warren truss, in metres."""
    inputs = {
        "E1": LogNormal(mean=2.1e11, cov=0.1),
        "E2": LogNormal(mean=2.1e11, cov=0.1),
        "A1": LogNormal(mean=2e-3, cov=0.1),
        "A2": LogNormal(mean=1e-3, cov=0.1),
        "P": Gumbel(mean=5e4, std=7.5e3, shape=(6,)),
        "max_deflection": max_deflection,
    }
    references = {0.12: (1.5180e-3, 1.4e-6), 0.18: (1.0929e-8, 1e-11)}
    source = "The ASSIS paper, with the geometry of UQLab's example. Importance sampling."
    return tabulated(Problem(_truss, inputs), source, references, max_deflection)


def _oscillator(x: Point) -> Array:
    primary = jnp.sqrt(x["k_p"] / x["m_p"])
    secondary = jnp.sqrt(x["k_s"] / x["m_s"])
    zeta_p = x["zeta_p"]
    zeta_s = x["zeta_s"]
    frequency = (primary + secondary) / 2
    damping = (zeta_p + zeta_s) / 2
    mass_ratio = x["m_s"] / x["m_p"]
    detuning = (primary - secondary) / frequency
    excitation = math.pi * x["S_0"] / (4 * zeta_s * secondary**3)
    coupling = zeta_p * zeta_s * (4 * damping**2 + detuning**2) + mass_ratio * damping**2
    transfer = (zeta_p * primary**3 + zeta_s * secondary**3) * primary / (4 * frequency**4)
    return x["F_s"] - 3 * x["k_s"] * jnp.sqrt(excitation * zeta_s / coupling * transfer)


def oscillator(mean_capacity: float = 27.5) -> Benchmark:
    """Spring force in a damped two-degree-of-freedom oscillator under white noise."""
    moments = {
        "m_p": (1.5, 0.1),
        "m_s": (0.01, 0.1),
        "k_p": (1.0, 0.2),
        "k_s": (0.01, 0.2),
        "zeta_p": (0.05, 0.4),
        "zeta_s": (0.02, 0.5),
        "F_s": (mean_capacity, 0.1),
        "S_0": (100.0, 0.1),
    }
    inputs = {name: LogNormal(mean=mean, cov=cov) for name, (mean, cov) in moments.items()}
    references = {27.5: (3.781e-7, 4e-10), 21.5: (4.411e-5, 4e-8), 15.0: (4.774e-3, 4e-6)}
    source = "Der Kiureghian and De Stefano. Importance sampling."
    return tabulated(Problem(_oscillator, inputs), source, references, mean_capacity)


def _slab_capacity(x: Point, steel_area: Array) -> Array:
    tension = x["fy"] * steel_area
    return x["U_M"] * tension * (x["h"] - x["d1"] - tension / (1.615 * x["b"] * x["fc"]))


def _slab_inputs() -> dict[str, Any]:
    return {
        "fc": LogNormal(mean=33.0, cov=0.132),
        "fy": LogNormal(mean=580.0, cov=0.06),
        "As": 0.000524,
        "b": Normal(1.0, cov=0.01),
        "h": Normal(0.2, cov=0.013),
        "d1": Normal(0.03, cov=0.2),
        "U_M": LogNormal(mean=1.0, cov=0.07),
        "Ms": Gumbel(mean=0.01505, cov=0.14388),
    }


def _slab_entry(problem: Problem, references: dict[float, float], time: float) -> Benchmark:
    source = "The SuSI thesis. The load in closed form, the rest by 2^21 Sobol points."
    # The references come without an error; a thousandth covers their printed digits.
    return tabulated(problem, source, {at: (pf, pf / 1000) for at, pf in references.items()}, time)


def _slab(x: Point) -> Array:
    return _slab_capacity(x, x["As"] - 2e-6 * x["t"]) - 1.01 ** x["t"] * x["Ms"]


def slab(t: float = 0.0) -> Benchmark:
    """Bending of a concrete slab in year t, as its steel corrodes and its load grows."""
    references = {
        0: 1.853e-8,
        10: 3.857e-7,
        20: 5.972e-6,
        30: 7.03e-5,
        40: 6.419e-4,
        50.0: 4.618e-3,
    }
    return _slab_entry(Problem(_slab, {**_slab_inputs(), "t": t}), references, t)


def _slab_period(x: Point) -> Array:
    period = x["period"]
    curing = 1.1 - 0.1 / jnp.sqrt(1 + (period - 1) ** 2)
    deterioration = 1 - 0.00012 * period**2
    return curing * deterioration * _slab_capacity(x, x["As"]) - 1.005**period * x["Ms"]


def slab_period(period: float = 1.0) -> Benchmark:
    """The slab in one yearly period, with curing, deterioration and load growth."""
    references = {
        1: 2.088e-8,
        10: 1.069e-8,
        20: 7.043e-8,
        30: 7.879e-7,
        40: 1.334e-5,
        50.0: 3.245e-4,
    }
    problem = Problem(_slab_period, {**_slab_inputs(), "period": period})
    return _slab_entry(problem, references, period)
