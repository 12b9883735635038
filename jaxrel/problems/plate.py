"""A steel plate with a hole and a random Young's modulus: a black box on scikit-fem.

Units are MPa and m. The plate is in plane stress, so its thickness drops out.
"""

import functools
from typing import Any

import numpy as np

from jaxrel.inputs.elementary import LogNormal, Normal
from jaxrel.inputs.random_field import RandomField
from jaxrel.model.black_box import BlackBox
from jaxrel.model.problem import Problem
from jaxrel.problems.benchmark import Benchmark, tabulated

HALF_WIDTH = 0.16
RADIUS = 0.02
POISSON_RATIO = 0.29
UNIT_WEIGHT = 7850 * 9.81e-6
_N_AROUND = 28
_N_OUTWARD = 10
N_TERMS = 868
# From `benchmarks/plate_reference.py`.
REFERENCE_PF = 1.500e-5
REFERENCE_ERROR = 2.7e-8
SOURCE = (
    "The ASSIS paper's plate, on our own mesh, with the stress taken at the top of the hole. The "
    "reference is ours, by line sampling, and is not the papers' number."
)
_SSER_REFERENCES = {320.0: (1.521e-3, 4.9e-6)}
_SSER_SOURCE = SOURCE.replace("ASSIS", "SSER")


def plate(max_stress: float = 450.0, sser: bool = False) -> Benchmark:
    """Stress at the hole of a plate with a random modulus, in MPa. Needs scikit-fem."""
    # The SSER paper's plate has a normal load and no weight, and a limit of 320 MPa.
    load = Normal(60.0, 12.0) if sser else LogNormal(mean=60.0, std=12.0)
    inputs = {"q": load, "E": _modulus_field(), "max_stress": max_stress}
    if sser:
        problem = Problem(BlackBox(weightless_stress_margin), inputs)
        return tabulated(problem, _SSER_SOURCE, _SSER_REFERENCES, max_stress)
    problem = Problem(BlackBox(stress_margin), inputs)
    return tabulated(problem, SOURCE, {450.0: (REFERENCE_PF, REFERENCE_ERROR)}, max_stress)


def stress_margin(x: dict[str, Any]) -> float:
    """The limit less the larger principal stress at the control node."""
    return float(x["max_stress"] - solver().principal_stress(x["E"], x["q"]))


def weightless_stress_margin(x: dict[str, Any]) -> float:
    """`stress_margin` without the body force."""
    return float(x["max_stress"] - solver().principal_stress(x["E"], x["q"], has_weight=False))


@functools.cache
def _modulus_field() -> RandomField:
    """At each element's quadrature points, and last at the control node."""
    basis = solver().basis
    points = np.asarray(basis.global_coordinates()).reshape(2, -1).T
    return RandomField(
        LogNormal(mean=2e5, std=3e4),
        np.vstack([points, [0, RADIUS]]),
        correlation_length=0.04,
        n_terms=N_TERMS,
        weights=np.append(basis.dx.ravel(), basis.dx.min()),
    )


@functools.cache
def solver() -> "Solver":
    """This process's solver."""
    return Solver()


class Solver:
    """Eight-node elements. Everything that the modulus does not affect is done once."""

    def __init__(self) -> None:
        try:
            import skfem
        except ImportError as error:
            raise ImportError("The plate needs scikit-fem: pip install scikit-fem") from error
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        mesh = _mesh(skfem)
        element = skfem.ElementVector(skfem.ElementQuadS2())
        basis = self.basis = skfem.Basis(mesh, element, intorder=4)
        on_left, on_right = (
            np.flatnonzero(np.isclose(mesh.p[0, mesh.facets], side * HALF_WIDTH).all(axis=0))
            for side in (-1, 1)
        )
        self.clamped = basis.get_dofs(on_left).flatten()
        right_edge = skfem.FacetBasis(mesh, element, facets=on_right, intorder=4)
        self.traction = skfem.LinearForm(lambda v, _: v[0]).assemble(right_edge)
        self.weight = skfem.LinearForm(lambda v, _: -UNIT_WEIGHT * v[1]).assemble(basis)

        strains = _strains(basis)
        dofs = basis.element_dofs
        ratio = POISSON_RATIO
        elasticity = np.array([[1, ratio, 0], [ratio, 1, 0], [0, 0, (1 - ratio) / 2]]) / (
            1 - ratio**2
        )
        local = np.einsum(
            "iaeq,ab,jbeq,eq->ijeq", strains, elasticity, strains, basis.dx, optimize=True
        )
        rows, columns, points = np.broadcast_arrays(
            dofs[:, None, :, None],
            dofs[None, :, :, None],
            np.arange(basis.dx.size).reshape(basis.dx.shape),
        )

        free = basis.complement_dofs(self.clamped)
        graph = sparse.csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel())))
        self._order = free[reverse_cuthill_mckee(graph[free][:, free], symmetric_mode=True)]
        position = np.full(basis.N, -1)
        position[self._order] = np.arange(len(free))
        rows = position[rows]
        columns = position[columns]
        kept = (rows >= columns) & (columns >= 0)
        n_bands = (rows - columns)[kept].max() + 1
        # The lower band of the stiffness, column by column, is linear in the moduli.
        places = (columns * n_bands + rows - columns)[kept]
        shape = len(free) * n_bands, basis.dx.size
        self._assembly = sparse.csc_array((local[kept], (places, points[kept])), shape=shape)

        # The control node is the middle of the inner side of the element above the hole.
        cell = _N_AROUND // 8
        middle = (np.array([[0.0], [0.5]]), np.ones(1))
        at_control = _strains(skfem.Basis(mesh, element, quadrature=middle))[:, :, cell, 0]
        self._control_dofs = position[dofs[:, cell]]
        self._unit_stress = elasticity @ at_control.T

    def principal_stress(self, moduli: np.ndarray, load: float, has_weight: bool = True) -> float:
        """The larger principal stress at the control node, under a traction of `load`."""
        from scipy.linalg import solveh_banded

        band = (self._assembly @ moduli[:-1]).reshape(len(self._order), -1).T
        forces = (load * self.traction + has_weight * self.weight)[self._order]
        displacements = solveh_banded(
            band, forces, lower=True, overwrite_ab=True, check_finite=False
        )
        xx, yy, xy = moduli[-1] * self._unit_stress @ displacements[self._control_dofs]
        return (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)


def _mesh(skfem: Any) -> Any:
    """Rings of curved quadrilaterals from the hole to the edge, growing geometrically."""
    around = np.arange(2 * _N_AROUND)
    angles = np.pi / 4 + np.pi * around / _N_AROUND
    directions = np.stack([np.cos(angles), np.sin(angles)])
    edge = HALF_WIDTH / np.abs(directions).max(axis=0)
    radii = RADIUS * (edge / RADIUS) ** np.linspace(0, 1, 2 * _N_OUTWARD + 1)[:, None]
    radii[1::2] = (radii[:-1:2] + radii[2::2]) / 2
    nodes = (directions[:, None] * radii).reshape(2, -1)

    # Corners, then the middles of the sides, then the centre, as (outward, around) offsets.
    offsets = (0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)
    ring, sector = np.divmod(np.arange(_N_AROUND * _N_OUTWARD), _N_AROUND)
    cells = [(2 * ring + i) * len(around) + (2 * sector + j) % len(around) for i, j in offsets]
    return skfem.MeshQuad2(nodes, np.array(cells))


def _strains(basis: Any) -> np.ndarray:
    """(shape functions, [xx, yy, 2xy], elements, points)."""
    gradients = [function[0].grad for function in basis.basis]
    return np.array([[g[0, 0], g[1, 1], g[0, 1] + g[1, 0]] for g in gradients])
