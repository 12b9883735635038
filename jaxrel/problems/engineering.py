"""Models from hydrology, aircraft design and electromagnetics."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.inputs.elementary import LogNormal, Uniform
from jaxrel.model.problem import Problem
from jaxrel.problems.benchmark import Benchmark, tabulated

Point = dict[str, Any]


def _borehole(x: Point) -> Array:
    log_ratio = jnp.log(x["r"] / x["r_w"])
    well = 2 * x["L"] * x["T_u"] / (log_ratio * x["r_w"] ** 2 * x["K_w"])
    resistance = log_ratio * (1 + well + x["T_u"] / x["T_l"])
    return x["max_flow"] - 2 * math.pi * x["T_u"] * (x["H_u"] - x["H_l"]) / resistance


def borehole(max_flow: float = 276.7) -> Benchmark:
    """Water flow between two aquifers, in cubic metres a year."""
    inputs = {
        "r_w": Uniform(0.05, 0.15),
        "r": LogNormal(log_mean=7.71, log_std=1.0056),
        "T_u": Uniform(63070.0, 115600.0),
        "H_u": Uniform(990.0, 1110.0),
        "T_l": Uniform(63.1, 116.0),
        "H_l": Uniform(700.0, 820.0),
        "L": Uniform(1120.0, 1680.0),
        "K_w": Uniform(9855.0, 12045.0),
        "max_flow": max_flow,
    }
    source = "The ASSIS paper, with inputs inferred from its description. Importance sampling."
    return tabulated(Problem(_borehole, inputs), source, {276.7: (1.0413e-5, 1e-8)}, max_flow)


def _wing_weight(x: Point) -> Array:
    cosine = jnp.cos(jnp.deg2rad(x["sweep"]))
    structure = (
        0.036
        * x["S_w"] ** 0.758
        * x["W_fw"] ** 0.0035
        * (x["A"] / cosine**2) ** 0.6
        * x["q"] ** 0.006
        * x["taper"] ** 0.04
        * (100 * x["t_c"] / cosine) ** -0.3
        * (x["N_z"] * x["W_dg"]) ** 0.49
    )
    return x["max_weight"] - structure - x["S_w"] * x["W_p"]


def wing_weight(max_weight: float = 467.5) -> Benchmark:
    """Weight of a light aircraft's wing, in pounds."""
    inputs = {
        "S_w": Uniform(150.0, 200.0),
        "W_fw": Uniform(220.0, 300.0),
        "A": Uniform(6.0, 10.0),
        "sweep": Uniform(-10.0, 10.0),
        "q": Uniform(16.0, 45.0),
        "taper": Uniform(0.5, 1.0),
        "t_c": Uniform(0.08, 0.18),
        "N_z": Uniform(2.5, 6.0),
        "W_dg": Uniform(1700.0, 2500.0),
        "W_p": Uniform(0.025, 0.08),
        "max_weight": max_weight,
    }
    source = (
        "Forrester, Sóbester and Keane (2008), with the threshold fitted to the GPSS paper's pf. "
        "Importance sampling."
    )
    return tabulated(Problem(_wing_weight, inputs), source, {467.5: (1.983e-5, 2e-8)}, max_weight)


def _transmission_line(x: Point) -> Array:
    def as_complex(real: Array) -> Array:
        return lax.complex(real, jnp.zeros_like(real))

    length = x["L"]
    height = x["h"]
    sin_e = jnp.sin(x["theta_e"])
    cos_e = jnp.cos(x["theta_e"])
    sin_p = jnp.sin(x["theta_p"])
    cos_p = jnp.cos(x["theta_p"])
    wavenumber = 2 * math.pi / 3e8 * x["f"]
    along = wavenumber * sin_p * jnp.sin(x["phi_p"])
    # A search may go far enough out to sink the wire into the ground.
    line = as_complex(60 * jnp.arccosh(jnp.maximum(2 * height / x["d"], 1)))
    near = as_complex(x["Z_0"])
    load = as_complex(x["Z_L"])

    def propagation(phase_rate: Array) -> Array:
        return lax.complex(x["alpha"] * length, phase_rate * length)

    cosh = jnp.cosh(propagation(wavenumber))
    sinh = jnp.sinh(propagation(wavenumber))
    forward = propagation(wavenumber + along)
    backward = propagation(wavenumber - along)
    determinant = line * (near + load) * cosh + (line**2 + near * load) * sinh
    polarisation = cos_e * jnp.cos(x["phi_p"]) - sin_e * cos_p * jnp.sin(x["phi_p"])
    horizontal = as_complex(wavenumber * length / 2 * cos_p * polarisation) * (
        (line + near) * jnp.expm1(forward) / forward
        - (line - near) * jnp.expm1(-backward) / backward
    )
    far_end = (line * cosh + near * sinh) * jnp.exp(1j * as_complex(along * length))
    vertical = as_complex(sin_e * sin_p) * (line - far_end)
    field = 2 * height * x["a"] * jnp.sinc(wavenumber * height * cos_p / math.pi)
    current = jnp.abs(field) * jnp.abs((1j * horizontal + vertical) / determinant)
    return 1.5e-4 - 1.02 ** x["t"] * current


def transmission_line(t: float = 0.0) -> Benchmark:
    """Current induced in a lossy wire, grown by 2% in each of t time steps."""
    inputs = {
        "L": LogNormal(mean=4.2, std=0.42),
        "h": LogNormal(mean=0.02, std=0.002),
        "d": LogNormal(mean=0.001, std=5e-5),
        "Z_L": LogNormal(mean=1000.0, std=200.0),
        "Z_0": LogNormal(mean=50.0, std=2.5),
        "a": LogNormal(mean=1.0, std=0.2),
        "theta_e": Uniform(0.0, math.pi / 2),
        "theta_p": Uniform(0.0, math.pi / 2),
        "phi_p": Uniform(0.0, 2 * math.pi),
        "f": Uniform(25e6, 35e6),
        "alpha": Uniform(5e-4, 1.5e-3),
        "t": t,
    }
    references = {
        0.0: (2.23e-4, 2e-6),
        5: (6.14e-4, 3e-6),
        10: (1.51e-3, 5e-6),
        20: (6.86e-3, 1e-5),
    }
    source = "Bourinet (2018), after Kouassi et al. (2016). Monte Carlo with 5.8e7 samples."
    return tabulated(Problem(_transmission_line, inputs), source, references, t)
