"""Columns, panels, walls and dykes, as engineers have posed them to other packages.

Only formulas and numbers come from the sources. The references were computed in float64, without
jaxrel.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.inputs.copulas import GaussianCopula
from jaxrel.inputs.elementary import LogNormal, Normal, Uniform
from jaxrel.inputs.extreme_value import Frechet, Gumbel, Weibull
from jaxrel.inputs.truncated import Truncated
from jaxrel.model.problem import Problem
from jaxrel.model.systems import Parallel, Series
from jaxrel.problems.benchmark import Benchmark, sampled

Point = dict[str, Any]


def _short_column(x: Point) -> Array:
    bending = x["M1"] / (0.030 * x["Y"]) + x["M2"] / (0.015 * x["Y"])
    return 1 - bending - (x["P"] / (0.190 * x["Y"])) ** 2


def short_column() -> Benchmark:
    """A short column under biaxial bending and an axial force, which are correlated."""
    inputs = {
        "M1": Normal(250.0, 75.0),
        "M2": Normal(125.0, 37.5),
        "P": Gumbel(mean=2500.0, std=500.0),
        "Y": Weibull(mean=40_000.0, std=4000.0),
    }
    correlation = {("M1", "M2"): 0.5, ("M1", "P"): 0.3, ("M2", "P"): 0.3}
    source = (
        "Der Kiureghian, Structural and System Reliability, example 6.5, as in Fortuna.jl's "
        "tests. Recomputed; published: 9.31e-3."
    )
    problem = Problem(_short_column, inputs, correlation=correlation)
    return sampled(problem, source, pf=9.2927e-3, cov=0.0012)


def _steel_column(x: Point) -> Array:
    width = 250.0
    height = 250.0
    flange = 15.0
    web = 10.0
    length = 7500.0
    area = 2 * width * flange + height * web
    modulus = height * web**3 / (6 * width) + flange * width**2 / 3
    inertia = height * web**3 / 12 + flange * width**3 / 6
    load = x["permanent"] + x["variable"]
    euler = math.pi**2 * inertia / length**2 * x["E"]
    # As in the source, g has a pole at the Euler load, and is positive beyond it.
    return 1 - load / x["fy"] * (1 / area + x["bow"] / modulus * euler / (euler - load))


def steel_column() -> Benchmark:
    """Yielding of a wide-flange column with an initial bow."""
    inputs = {
        "permanent": Normal(200e3, 20e3),
        "variable": Gumbel(mean=400e3, std=60e3),
        "bow": Normal(30.0, 10.0),
        "fy": LogNormal(mean=400.0, std=32.0),
        "E": LogNormal(mean=2.1e5, std=8.4e3),
    }
    source = (
        "Papaioannou and Straub (2021), Variance-based reliability sensitivity analysis and the "
        "FORM alpha-factors. Recomputed; published: 8.35e-4."
    )
    return sampled(Problem(_steel_column, inputs), source, pf=8.3040e-4, cov=0.0013)


def _stiffened_panel(x: Point) -> Array:
    t = x["t"]
    web = x["h_c"]
    pitch = x["p"]
    flanges = x["f_1"] - x["f_2"]
    area = x["ell"] * t
    axis = (area * (web + 2 * t) + t**2 * flanges) / (2 * (area + t * (pitch + flanges / 2)))
    factor = 5.35 + 4 * (x["b_0"] / x["a"]) ** 2
    plate = math.pi**2 * x["E"] * t**3 / (12 * (1 - x["nu"] ** 2) * x["b_0"] ** 2)
    stiffener = 1 + (2 * pitch * (web + t - 2 * axis) - web * flanges) / (4 * axis * x["ell"])
    return factor * plate * stiffener - 165.0


def stiffened_panel() -> Benchmark:
    """Shear buckling below 165 N. Every input is bounded, and failure lies in a corner."""
    inputs = {
        "E": Truncated(Normal(110e9, 55e9), low=99e9, high=121e9),
        "nu": Uniform(0.3675, 0.3825),
        "h_c": Uniform(0.0285, 0.0315),
        "ell": Uniform(0.04655, 0.05145),
        "f_1": Uniform(0.0266, 0.0294),
        "f_2": Uniform(0.00627, 0.00693),
        "t": Uniform(8.02e-5, 8.181e-5),
        "a": Uniform(0.6039, 0.6161),
        "b_0": Uniform(0.04455, 0.04545),
        "p": Uniform(0.03762, 0.03838),
    }
    spearman = -0.8
    copula = GaussianCopula({("f_1", "f_2"): 2 * math.sin(math.pi * spearman / 6)})
    source = (
        "OpenTURNS's documentation, the stiffened panel. Recomputed; published: 5.8e-5, from one "
        "run with a CoV of 25%."
    )
    problem = Problem(_stiffened_panel, inputs, copula=copula)
    return sampled(problem, source, pf=8.8630e-5, cov=0.0018)


def _flood(x: Point) -> Array:
    slope = (x["Zm"] - x["Zv"]) / x["L"]
    depth = (x["Q"] / (x["Ks"] * x["B"] * jnp.sqrt(slope))) ** 0.6
    return x["Zb"] + x["Hd"] - x["Zv"] - depth


def flood() -> Benchmark:
    """A river overtops a dyke, by a large discharge or a Strickler coefficient near 0."""
    from scipy import stats

    def triangular(low: float, high: float) -> Any:
        return stats.triang(0.5, loc=low, scale=high - low)

    inputs = {
        "Q": Truncated(Gumbel(loc=1013.0, scale=558.0), low=0.0),
        "Ks": Truncated(Normal(30.0, 7.5), low=0.0),
        "Zv": Uniform(49.0, 51.0),
        "Zm": Uniform(54.0, 56.0),
        "B": triangular(295.0, 305.0),
        "L": triangular(4990.0, 5010.0),
        "Zb": triangular(55.0, 56.0),
        "Hd": Uniform(7.0, 9.0),
    }
    source = "OpenTURNS's documentation, the flood model. Recomputed; published: 7.6e-5."
    return sampled(Problem(_flood, inputs), source, pf=7.5946e-5, cov=0.0001)


def _wall_margins(x: Point) -> dict[str, Array]:
    height = 4.0
    top = 2.5
    base = 3.5
    concrete = 23.58  # unit weight
    fill_slope = math.radians(5.0)
    batter = math.atan((base - top) / height)
    block = concrete * top * height
    wedge = concrete * (base - top) * height / 2

    fill = jnp.radians(x["phi_1"])
    tilt = 2 * fill / 3 + batter
    sines = jnp.sin(5 * fill / 3) * jnp.sin(fill - fill_slope)
    root = jnp.sqrt(sines / (jnp.cos(tilt) * math.cos(batter - fill_slope)))
    coulomb = (jnp.cos(fill - batter) / (math.cos(batter) * (1 + root))) ** 2 / jnp.cos(tilt)
    thrust = 0.5 * coulomb * x["gamma_1"] * height**2
    across = thrust * jnp.cos(tilt)
    along = thrust * jnp.sin(tilt)

    down = block + wedge + along
    holding = block * top / 2 + wedge * (top + (base - top) / 3)
    net_moment = holding + along * (top + 2 * (base - top) / 3) - across * height / 3
    width = base - 2 * jnp.abs(net_moment / down - base / 2)

    soil = jnp.radians(x["phi_2"])
    n_q = jnp.exp(math.pi * jnp.tan(soil)) * jnp.tan(math.pi / 4 + soil / 2) ** 2
    inclination = (1 - jnp.arctan(across / down) / soil) ** 2
    pressure = x["gamma_2"] * width * (n_q + 1) * jnp.tan(soil) * inclination
    return {
        "sliding": down * jnp.tan(2 * soil / 3) - across,
        "bearing": pressure * width - down,
        "overturning": net_moment,
    }


def retaining_wall() -> Benchmark:
    """A gravity wall that fails by sliding, bearing or overturning."""
    inputs = {
        "gamma_1": Normal(19.0, 1.9),
        "gamma_2": Normal(17.0, 1.7),
        "phi_1": Truncated(Normal(35.0, 3.5), low=5.0, high=45.0),
        "phi_2": Normal(35.0, 3.5),
    }
    system = Series(_wall_margins, names=["sliding", "bearing", "overturning"])
    source = (
        "Deltares, Probabilistic Library, the retaining wall of the Eurocode 7 guideline. "
        "Recomputed; published: 1.826e-3."
    )
    return sampled(Problem(system, inputs), source, pf=1.8217e-3, cov=0.0013)


_COMPONENT_WEIGHTS = {  # of r1, r2, s1 and s2
    1: (1, 0, -4, -4),
    2: (1, 0, -2, -7),
    3: (0, 1, -0.2, -0.7),
    4: (2.5, 0, -10, -5),
    5: (1, 0, 0, -10),
    6: (-0.05, 1, 0, -0.5),
    7: (2, 0, -5, -10),
    8: (-1, 10, 0, 0),
    9: (1, 0, -10, -20),
}
_CUTS = ((1, 4), (1, 5), (1, 6), (2, 7), (2, -5), (2, 8), (3, 9))


@cache
def _component(number: int) -> Callable[[Point], Array]:
    """A negative number stands for the complement of that component."""
    a, b, c, d = (math.copysign(1, number) * w for w in _COMPONENT_WEIGHTS[abs(number)])
    return lambda x: a * x["r1"] + b * x["r2"] + c * x["s1"] + d * x["s2"]


def cut_sets() -> Benchmark:
    """A system of seven cut sets, made of nine linear components."""
    system = Series({f"{i} and {j}": Parallel([_component(i), _component(j)]) for i, j in _CUTS})
    inputs = {
        "r1": LogNormal(mean=100.0, std=20.0),
        "r2": LogNormal(mean=15.0, std=3.0),
        "s1": Frechet(mean=7.0, std=2.1),
        "s2": Frechet(mean=5.0, std=1.5),
    }
    source = "The CalRel manual's example 8, as in OpenSees. Computed here; none is published."
    problem = Problem(system, inputs, correlation={("r1", "r2"): 0.2, ("s1", "s2"): 0.3})
    return sampled(problem, source, pf=9.6395e-3, cov=0.0012)
