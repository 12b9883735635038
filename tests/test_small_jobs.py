"""A small job runs in pieces, with g compiled apart. It is the same algorithm as under `jit`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import KEY, compilations, quietly, recording, tail, thorough
from jaxrel.methods.subset_simulation import SubsetSimulation
from jaxrel.model.problem import traced
from jaxrel.runtime import small_jobs
from jaxrel.runtime.small_jobs import is_small_job

INPUTS = {
    "R": rel.LogNormal(mean=5.0, cov=0.1),
    "k": 1.0,
    "S": rel.Gumbel(mean=2.0, std=0.3),
    "n": stats.binom(2, 0.5),
}
SYSTEM = rel.Series(
    {
        "bending": lambda x: x["k"] * x["R"] - x["S"] - 0.1 * x["n"],
        "shear": lambda x: 1.5 * x["R"] - x["S"] - 2,
    }
)


@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        thorough(rel.robust_susi),
        thorough(lambda key, problem: rel.susi(key, problem, variable="k", bounds=(0.3, 1.0))),
        thorough(rel.estimate),
        thorough(rel.line_sampling),
        thorough(lambda _, problem: rel.sorm(problem)),
    ],
    ids=["subset", "robust", "susi", "estimate", "lines", "sorm"],
)
def test_pieces_and_the_fused_loop_differ_by_rounding_alone(method, float64):
    problem = rel.Problem(SYSTEM, INPUTS, correlation={("R", "S"): 0.3})
    with quietly():
        in_pieces = method(KEY, problem)
    fused = jax.jit(lambda key: method(key, problem))(KEY)
    assert jax.tree.structure(in_pieces) == jax.tree.structure(fused)
    assert (in_pieces.n_calls, in_pieces.status) == (fused.n_calls, fused.status)
    # The noise is made in float32, where the two may round differently.
    for name in ("log_pf", "cov"):
        np.testing.assert_allclose(getattr(in_pieces, name), getattr(fused, name), rtol=0.02)
    for own, other in zip(*map(jax.tree.leaves, (in_pieces, fused)), strict=True):
        assert (type(own), own.shape, own.dtype) == (type(other), other.shape, other.dtype)


@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        thorough(rel.robust_susi),
        thorough(lambda key, problem: rel.estimate(key, problem, target_cov=0.01)),
        thorough(rel.line_sampling),
    ],
    ids=["subset", "robust", "estimate", "lines"],
)
def test_a_job_that_turns_out_long_goes_on_in_the_fused_loop(method, monkeypatch, float64):
    problem = rel.Problem(SYSTEM, INPUTS)
    outcomes = []

    def recorded(*arguments):
        outcomes.append(small_jobs.run_in_pieces(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(sys.modules["jaxrel.runtime.run"], "run_in_pieces", recorded)
    with quietly():
        in_pieces = method(KEY, problem)
        monkeypatch.setattr(small_jobs, "_MOST_CALLS_IN_PIECES", int(in_pieces.n_calls) // 3)
        handed_over = method(KEY, problem)
    assert [isinstance(outcome, rel.Result) for outcome in outcomes] == [True, False]
    assert (handed_over.n_calls, handed_over.status) == (in_pieces.n_calls, in_pieces.status)
    np.testing.assert_allclose(handed_over.pf, in_pieces.pf, rtol=0.01)


@pytest.mark.thorough
def test_sis_in_pieces_starts_as_the_fused_loop_does_and_is_as_good(float64):
    """It finds σ to 0.1% only, so rounding soon changes which seeds are resampled."""
    problem = rel.Problem(SYSTEM, INPUTS, correlation={("R", "S"): 0.3})
    fused = jax.jit(lambda key: rel.sis(key, problem))
    pairs = [(rel.sis(key, problem), fused(key)) for key in jax.random.split(KEY, 20)]
    for own, other in pairs:
        assert jax.tree.structure(own) == jax.tree.structure(other)
        np.testing.assert_allclose(own.smoothing[0], other.smoothing[0], rtol=2e-3)
    for name in ("log_pf", "cov"):
        gaps = np.array([getattr(own, name) - getattr(other, name) for own, other in pairs])
        assert abs(gaps.mean()) <= 4 * gaps.std(ddof=1) / np.sqrt(len(gaps))


@pytest.mark.parametrize(
    ("method", "n_programs"),
    [
        (lambda problem: rel.subset_simulation(KEY, problem), 2),
        (rel.form, 3),
        thorough(lambda problem: rel.estimate(KEY, problem), 2),
    ],
    ids=["subset", "form", "estimate"],
)
def test_an_edit_compiles_g_alone(method, n_programs, monkeypatch):
    """Once in each precision, and once more for its gradient."""
    monkeypatch.setenv("JAXREL_CACHE", "off")
    inputs = {"u": rel.Normal(0.0, 1.0), "v": rel.Weibull(mean=1.0, cov=0.2)}
    float(method(rel.Problem(lambda x: 3 - x["u"] + 0 * x["v"], inputs)).pf)
    beta = 3.3 + n_programs / 7 + method.__code__.co_firstlineno * 1e-4
    with compilations() as compiled:
        result = method(rel.Problem(lambda x: beta - x["u"] + 0 * jnp.sin(x["v"]), inputs))
    assert len(compiled) == n_programs
    assert float(result.pf) == pytest.approx(tail(beta), rel=0.3)


def test_the_job_alone_decides_the_path():
    def is_small(g, **options):
        problem = rel.Problem(g, rel.Normal(0.0, 1.0))
        options = {"n_samples": 10_000} | options
        return is_small_job(SubsetSimulation.of(problem, **options), traced(problem), KEY)

    assert is_small(lambda u: 3 - u)
    assert not is_small(lambda u: 3 - u, n_samples=10_001)
    assert not is_small(recording(lambda u: 3 - u, []))
    assert not jax.jit(lambda: is_small(lambda u: 3 - u))()


def test_many_inputs_are_written_in_place_without_harm():
    problem = rel.problems.get("linear").problem
    first, again = (rel.subset_simulation(KEY, problem, n_samples=2000) for _ in range(2))
    np.testing.assert_array_equal(first.failure_samples["x"], again.failure_samples["x"])
    assert np.min(first.failure_samples["x"].sum(axis=1)) / 10 > 4 - 1e-5
    low, high = first.interval(0.999)
    assert low < tail(4) < high


def test_gradients_by_forward_mode_or_not_at_all():
    def by_iteration(u):
        return (
            3
            - jax.lax.while_loop(lambda x: x[0] < 3, lambda x: (x[0] + 1, x[1] + u / 3), (0, 0.0))[
                1
            ]
        )

    @jax.custom_jvp
    def opaque(u):
        return 3 - u

    @opaque.defjvp
    def refuse(primals, tangents):
        raise NotImplementedError

    assert float(rel.form(rel.Problem(by_iteration, rel.Normal(0.0, 1.0))).beta) == pytest.approx(3)
    with pytest.raises(TypeError, match="cannot differentiate"):
        rel.form(rel.Problem(opaque, rel.Normal(0.0, 1.0)))
