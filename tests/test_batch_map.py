"""The map that samplers use, against each distribution's own."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrel as rel
from helpers import KEY, assert_mean_is, many_runs, thorough
from jaxrel.inputs.batch_map import BatchMap
from jaxrel.model.problem import inputs_of
from jaxrel_kernels import tables, tails
from jaxrel_kernels.tables import Table


@jax.jit
def both_ways(inputs, points):
    prepared = inputs.prepared()
    batch_map = BatchMap.of(prepared)
    are_accurate = [table.is_accurate for table in batch_map.tables]
    return batch_map(points), BatchMap.exact(prepared)(points), jnp.array(are_accurate)


def points_for(problem):
    """Each coordinate goes through the tails."""
    scores = np.linspace(-9, 9, 301)
    random = np.random.default_rng(0)
    return np.stack([random.permutation(scores) for _ in range(problem.dimension)], axis=1)


MIXED = {
    "a": rel.Gumbel(mean=2.0, std=0.3),
    "k": 3.0,
    "b": rel.Weibull(concentration=np.array([[1.0], [2.0]]), scale=np.array([1.0, 2.0, 3.0])),
    "c": rel.Gumbel(mean=7.0, std=2.0),
    "d": rel.Normal(1.0, 2.0),
    "e": rel.Truncated(rel.Normal(0.0, 1.0), 1.0, 2.0),
    "f": rel.Truncated(rel.Normal(0.0, 2.0), -3.0, 1.0),
    "g": rel.from_scipy(stats.t(5), shape=2),
    "h": stats.poisson(3),
    "i": rel.Truncated(stats.gamma(2), low=1.0, shape=2),
}


@pytest.mark.parametrize(
    ("inputs", "n_tables"),
    [
        thorough(MIXED, 0),
        ([rel.Uniform(0.0, 1.0), rel.Uniform(2.0, 5.0), 4.0, rel.Exponential(rate=2.0)], 0),
        thorough({"a": rel.Gamma(concentration=np.array([0.7, 300.0]), scale=2.0)}, 1),
        thorough([rel.Beta(alpha=2.0, beta=5.0), rel.Beta(alpha=0.8, beta=30.0)], 1),
        thorough(rel.Truncated(rel.Gamma(mean=2.0, cov=0.4, shape=3), low=1.0), 1),
    ],
    ids=["a dict", "a list", "gamma", "beta", "truncated gamma"],
)
def test_it_agrees_with_the_exact_map(inputs, n_tables, precision):
    problem = rel.Problem(lambda x: 1.0, inputs)
    found, exact, are_accurate = both_ways(inputs_of(problem), points_for(problem))
    assert are_accurate.tolist() == [True] * n_tables
    assert jax.tree.structure(found) == jax.tree.structure(exact)
    for own, other in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-4, atol=1e-30 if n_tables else 1e-5)


@given(log_concentration=st.floats(-3, 6))
def test_a_gamma_of_any_shape_keeps_its_scores_with_a_table_or_without(log_concentration):
    concentration = 10**log_concentration
    problem = rel.Problem(lambda x: x, rel.Gamma(concentration=concentration, scale=1.0))
    *both, (is_accurate,) = both_ways(inputs_of(problem), points_for(problem))
    x = np.array(both, np.float64)
    law = stats.gamma(concentration)
    scores = np.where(x > law.median(), -special.ndtri(law.sf(x)), special.ndtri(law.cdf(x)))
    rounding = 3e-7 * concentration**0.5  # of x, in standard deviations
    own, exact = np.abs(scores - points_for(problem).T)[:, x[1] > 1e-36].max(axis=1)
    # Below a shape of 0.05 the quadrature behind both has an error of its own.
    assert own <= exact + 2e-4 + rounding
    assert is_accurate or concentration < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("freedom", [1.0, 4.0, 200.0])
def test_students_copula(freedom, precision):
    copula = rel.StudentTCopula({(0, 1): 0.6, (1, 3): -0.3}, freedom)
    problem = rel.Problem(lambda x: 1.0, rel.Normal(0.0, 1.0, shape=4), copula=copula)
    found, exact, are_accurate = both_ways(inputs_of(problem), points_for(problem) / 2)
    assert are_accurate.all()
    np.testing.assert_allclose(found, exact, atol=3e-4)


def test_a_table_knows_when_it_is_not_accurate():
    nodes = jnp.asarray(tables.nodes(), float)
    smooth = Table.of(jnp.stack([nodes + jnp.sin(nodes) / 2, 2 * nodes]))
    u = np.linspace(-4, 4, 999, dtype=np.float32)[None]
    np.testing.assert_allclose(smooth.at(u), [u[0] + np.sin(u[0]) / 2, 2 * u[0]], atol=5e-6)
    assert np.isfinite(smooth.at(np.array([[-1e4, 1e4]], np.float32))).all()
    assert not Table.of(nodes + jnp.maximum(nodes - 1.1, 0)).is_accurate
    assert not Table.of(nodes.at[3].set(jnp.nan)).is_accurate


@pytest.mark.thorough
def test_a_sum_of_gammas_with_its_derivative_and_under_vmap():
    def problem_for(concentration):
        inputs = rel.Gamma(concentration=concentration, scale=1.0, shape=4)
        return rel.Problem(lambda x: 28 - x.sum(), inputs)

    def exact(concentration):
        return stats.gamma(4 * concentration).logsf(28)

    assert_mean_is(many_runs(problem_for(2.5)).runs.pf, np.exp(exact(2.5)))
    both = jax.value_and_grad(lambda k: rel.subset_simulation(KEY, problem_for(k)).log_pf)
    concentrations = np.array([2.0, 3.0], np.float32)
    values, slopes = jax.jit(jax.vmap(both))(concentrations)
    # One run's CoV is about 12%, and that of its derivative 6%.
    np.testing.assert_allclose(values, exact(concentrations), atol=0.48)
    steps = exact(concentrations + 0.01) - exact(concentrations - 0.01)
    np.testing.assert_allclose(slopes, steps / 0.02, rtol=0.24)


@given(u=st.floats(-12, 12, width=32) | st.floats(-1024, 1024, width=32))
def test_the_float32_tails_keep_their_digits(u):
    with mpmath.workdps(40):
        tail = mpmath.ncdf(-abs(u))
        log_cdf = mpmath.log1p(-tail) if u > 0 else mpmath.log(tail)
        expected = [float(x) for x in (log_cdf, mpmath.log(-log_cdf))]
    single = np.float32(u)
    rounding = 4e-7 * (1 + max(u, 0) ** 2 / 2)  # that of u² goes into an exponent
    assert float(tails.log_cdf(single)) == pytest.approx(expected[0], rel=rounding, abs=1e-37)
    assert float(tails.log_neg_log_cdf(single)) == pytest.approx(expected[1], rel=4e-7, abs=4e-7)
    if u < 12:
        assert float(tails.from_log_cdf(np.float32(expected[0]))) == pytest.approx(
            u, rel=4e-7, abs=4e-7
        )
