import numpy as np
import pytest
import skfem
from scipy import special
from skfem.helpers import ddot, sym_grad, trace

import jaxrel as rel
from helpers import assert_mean_is
from jaxrel.problems import plate


def test_the_mesh_covers_the_plate():
    basis = plate.solver().basis
    assert (basis.nelems, basis.Nbfun) == (280, 2 * 8)
    assert basis.dx.sum() == pytest.approx(0.32**2 - np.pi * 0.02**2, rel=1e-6)


def test_a_uniform_plate_has_the_textbook_stress_concentration():
    stress = plate.solver().principal_stress(np.full(2521, 2e5), 60.0)
    assert stress / 60 == pytest.approx(3.1, rel=0.03)  # 3 for an infinite plate


def test_the_fast_solve_agrees_with_scikit_fems_own_assembly():
    solver, ratio = plate.solver(), plate.POISSON_RATIO
    moduli = np.random.default_rng(0).uniform(1e5, 3e5, 2521)

    @skfem.BilinearForm
    def plane_stress(u, v, w):
        strain, test = sym_grad(u), sym_grad(v)
        return (
            w.E
            / (1 + ratio)
            * (ddot(strain, test) + ratio / (1 - ratio) * trace(strain) * trace(test))
        )

    stiffness = plane_stress.assemble(solver.basis, E=moduli[:-1].reshape(280, 9))
    forces = 60 * solver.traction + solver.weight
    displacements = skfem.solve(*skfem.condense(stiffness, forces, D=solver.clamped))

    inner_middles = skfem.Basis(
        solver.basis.mesh, solver.basis.elem, quadrature=(np.array([[0.0], [0.5]]), np.ones(1))
    )
    x, y = np.asarray(inner_middles.global_coordinates())[:, :, 0]
    (cell,) = np.flatnonzero(np.hypot(x, y - 0.02) < 1e-12)
    strain = sym_grad(inner_middles.interpolate(displacements))[:, :, cell, 0]
    stress = (
        moduli[-1] / (1 + ratio) * (strain + ratio / (1 - ratio) * np.trace(strain) * np.eye(2))
    )
    assert solver.principal_stress(moduli, 60.0) == pytest.approx(
        np.linalg.eigvalsh(stress)[1], rel=1e-8
    )


@pytest.mark.thorough
def test_the_reference_agrees_with_conditional_sampling(float64):
    benchmark = rel.problems.get("plate")
    problem, inputs = benchmark.problem, benchmark.problem.inputs
    assert problem.dimension == 869
    assert isinstance(problem.g, rel.BlackBox)
    assert "not the papers' number" in benchmark.source
    fields = np.asarray(
        inputs["E"].from_normal(np.random.default_rng(0).standard_normal((600, 868)))
    )
    # Stress is proportional to the load, but for a tiny weight, and nearly lognormal.
    logs = np.log([-problem.g({"E": field, "q": 140.0, "max_stress": 0}) / 140 for field in fields])
    variance = np.log1p(0.2**2)
    beta = (np.log(450 / 60) + variance / 2 - logs.mean()) / np.sqrt(variance + logs.var())
    assert beta == pytest.approx(-special.ndtri(benchmark.reference_pf), abs=0.08)


@pytest.mark.thorough
def test_the_sser_papers_plate_has_a_normal_load_and_no_weight():
    benchmark = rel.problems.get("plate", sser=True, max_stress=320)
    problem = benchmark.problem
    assert isinstance(problem.inputs["q"], rel.Normal)
    assert problem.g({"E": np.full(2521, 2e5), "q": 0.0, "max_stress": 320}) == 320
    assert benchmark.reference_pf > plate.REFERENCE_PF
    assert rel.problems.get("plate", sser=True).reference_pf is None


@pytest.mark.thorough
def test_the_sser_reference_agrees_with_conditional_sampling(float64):
    benchmark = rel.problems.get("plate", sser=True, max_stress=320)
    normals = np.random.default_rng(0).standard_normal((300, 868))
    fields = np.asarray(benchmark.problem.inputs["E"].from_normal(normals))
    # Stress is proportional to the load.
    factors = [-benchmark.problem.g({"E": x, "q": 1.0, "max_stress": 0}) for x in fields]
    tails = special.ndtr((60 - 320 / np.array(factors)) / 12)
    assert_mean_is(tails, benchmark.reference_pf, resolution=0.25)
