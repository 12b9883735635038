import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrel as rel
from helpers import quietly
from jaxrel.methods.form.systems.cut_sets import cut_sets_of
from jaxrel.methods.form.systems.polytopes import Polytope
from jaxrel.model.problem import limit_state_of

PLANE = rel.Normal(0.0, 1.0, shape=(2,))
Z = np.linspace(-12, 12, 20001)
thorough = pytest.mark.thorough


def k_of_equal(k, n, correlation, beta):
    chances = special.ndtr((correlation**0.5 * Z - beta) / (1 - correlation) ** 0.5)
    return np.trapezoid(stats.norm.pdf(Z) * stats.binom.sf(k - 1, n, chances), Z)


def equal_directions(n, correlation):
    return np.hstack([np.full((n, 1), correlation**0.5), np.eye(n) * (1 - correlation) ** 0.5])


def nested(limit, wrap=lambda g: g):
    pair = rel.Parallel({"left": wrap(lambda u: limit - u[1]), "right": wrap(lambda u: 1 - u[0])})
    return rel.Problem(
        rel.Series({"bolt": wrap(lambda u: 1e3 * (4.2 - u[0])), "pair": pair}), PLANE
    )


def nested_pf(limit):
    return stats.norm.sf(4.2) + stats.norm.sf(limit) * (stats.norm.sf(1) - stats.norm.sf(4.2))


@pytest.mark.parametrize(
    ("k", "correlation", "beta"),
    [(1, 0.8, 6.0), (10, 0.3, 2.7), pytest.param(5, 0.5, 4.5, marks=thorough)],
)
def test_ten_linear_components_in_the_tail(k, correlation, beta):
    directions = equal_directions(10, correlation).astype(np.float32)
    system = rel.KOutOfN(k, lambda u: beta - directions @ u, names=list("abcdefghij"))
    result = rel.form(rel.Problem(system, rel.Normal(0.0, 1.0, shape=(11,))))
    exact = k_of_equal(k, 10, correlation, beta)
    assert result.pf == pytest.approx(exact, rel=0.02)
    np.testing.assert_allclose(list(result.component_betas.values()), beta, atol=1e-3)
    np.testing.assert_allclose(result.component_correlations, directions @ directions.T, atol=1e-4)
    low, high = result.ditlevsen_bounds
    if k > 1:
        assert np.isnan([low, high]).all()
        return
    single, pair = stats.norm.sf(beta), k_of_equal(2, 2, correlation, beta)
    assert high == pytest.approx(10 * single - 9 * pair, rel=1e-3)
    assert low == pytest.approx(np.maximum(single - pair * np.arange(10), 0).sum(), rel=1e-3)


@pytest.mark.parametrize("wrap", [lambda g: g, pytest.param(rel.BlackBox, marks=thorough)])
def test_a_nested_system(wrap):
    result = rel.form(nested(3.5, wrap))
    assert result.pf == pytest.approx(nested_pf(3.5), rel=0.005)
    np.testing.assert_allclose(result.design_points[:2], [[1, 3.5], [4.2, 0]], atol=1e-2)
    assert result.cut_sets[:2].tolist() == [[False, True, True], [True, False, False]]
    assert "pair/left & pair/right 73." in str(result)
    assert result.to_dict()["component_betas"]["pair/right"] == pytest.approx(1, abs=1e-3)


@thorough
def test_its_derivative_under_jit_and_vmap():
    limits = np.array([3.0, 4.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: rel.form(nested(x)).log_pf)))(limits)
    exact = np.log(nested_pf(limits + 1e-4) / nested_pf(limits - 1e-4)) / 2e-4
    np.testing.assert_allclose(slopes, exact, rtol=0.02)


def test_curved_members_meet_at_two_joint_design_points():
    pair = rel.Parallel([lambda u: 4 - u[0] ** 2, lambda u: jnp.exp(3 - u[1]) - 1])
    result = rel.form(rel.Problem(pair, PLANE))
    assert result.n_design_points == 2
    assert result.pf == pytest.approx(2 * stats.norm.sf(2) * stats.norm.sf(3), rel=0.01)


def test_members_that_exclude_each_other_have_no_design_point():
    with pytest.warns(rel.ReliabilityWarning, match="NO_DESIGN_POINT"):
        result = rel.form(rel.Problem(rel.Parallel([lambda u: 2 - u[0], lambda u: u[0]]), PLANE))
    assert np.isnan(result.pf)


def test_a_component_counts_only_if_it_is_near_enough():
    def with_kink_at(distance):
        parts = [
            lambda u: 3 - u[0],
            lambda u: jnp.maximum(distance - u[1], 2 * distance + 3 * u[0]),
        ]
        return rel.form(rel.Problem(rel.Series([*parts, lambda u: 1 + u[0] ** 2]), PLANE))

    assert with_kink_at(np.array(6.0)).pf == pytest.approx(stats.norm.sf(3), rel=1e-3)
    with pytest.warns(rel.ReliabilityWarning, match="NO_DESIGN_POINT"):
        with_kink_at(np.array(1.0))


@pytest.mark.parametrize("max_calls", [40, 400])
def test_the_budget_holds_for_all_components_together(max_calls):
    with quietly():
        result = rel.form(nested(3.5), max_calls=max_calls)
    assert result.n_calls <= max_calls
    assert result.status == rel.Status.MAX_CALLS


def systems(leaves):
    def of(parts):
        return st.integers(1, len(parts)).map(lambda k: rel.KOutOfN(k, parts))

    return st.recursive(
        leaves, lambda x: st.lists(x, min_size=1, max_size=3).flatmap(of), max_leaves=8
    )


@given(systems(st.sampled_from([lambda u, i=i: u[i] for i in range(4)])))
def test_a_system_fails_just_when_one_of_its_cut_sets_does(system):
    def fails(part, u):
        return part(u) <= 0 if callable(part) else sum(fails(x, u) for x in part.parts) >= part.k

    limit_state = limit_state_of(rel.Problem(rel.Series([system]), rel.Normal(0, 1, shape=(4,))))
    found = cut_sets_of(limit_state)
    components = [limit_state.sources[column].function for column in found.columns]
    for u in itertools.product([-1, 1], repeat=4):
        cuts = (all(components[member](u) <= 0 for member in cut) for cut in found.members)
        assert any(cuts) == fails(system, u)
    assert not any({*a} < {*b} for a, b in itertools.permutations(found.members, 2))


@given(st.lists(st.tuples(st.floats(-1.3, 1.3), st.floats(-2, 5)), min_size=1, max_size=6))
def test_more_half_planes_than_dimensions(planes):
    angles, betas = np.array(planes).T
    polytope = Polytope(np.column_stack([np.cos(angles), np.sin(angles)]), betas)
    across = np.linspace(-25, 25, 50001)
    edges = ((betas - np.outer(across, np.sin(angles))) / np.cos(angles)).max(axis=1)
    exact = special.logsumexp(stats.norm.logpdf(across) + stats.norm.logsf(edges)) + np.log(1e-3)
    found = polytope.sample(np.random.default_rng(0), 4096)
    assert found.log_probability == pytest.approx(exact, abs=0.01)
