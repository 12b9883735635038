"""Surrogates of a g that jumps: at a discrete input's steps, or into a flag such as ±inf."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import KEY, assert_finds, quietly, tail
from jaxrel.active.discrete import Staircase, with_outcomes
from jaxrel.active.flags import across_from_flags, flags_among, gaps_beside_flags
from jaxrel.surrogates.marginals import GRID, Marginals
from jaxrel.surrogates.scaling import tamed

PAIR = rel.Normal(0.0, 1.0, shape=2)
VALUES = np.array([2.5, 0.5, -0.5, np.inf])
IS_FLAG = np.isinf(VALUES)


def calls_with_a_flag_at(place):
    return np.array([[0.0, 0], [2, 0], [3, 0], place])


def test_infinities_and_a_repeated_sentinel_are_flags_and_one_large_value_is_not():
    values = np.array([2.5, 0.5, -0.5, 1.0, np.inf, -1e20, -1e20, 3e19])
    assert np.flatnonzero(flags_among(values, tamed(values, 8))).tolist() == [4, 5, 6]


@pytest.mark.parametrize(("place", "gaps"), [((-1, 0), []), ((3, 1), [[3, 0.5]])])
def test_a_flag_leaves_a_gap_only_next_to_the_other_sign(place, gaps):
    middles, _ = gaps_beside_flags(calls_with_a_flag_at(place), VALUES, IS_FLAG)
    assert middles.tolist() == gaps


def test_a_flag_is_followed_to_where_it_would_cut_into_failure():
    places = across_from_flags(calls_with_a_flag_at((1, 1)), VALUES, IS_FLAG)
    np.testing.assert_allclose(places, [[3.2, 1]])
    assert not len(across_from_flags(calls_with_a_flag_at((1, 0)), VALUES, IS_FLAG))


@pytest.mark.thorough
def test_a_solver_that_gives_up_deep_in_failure_costs_few_calls():
    problem = rel.Problem(rel.BlackBox(lambda u: -np.inf if u[0] > 4 else 3 - u[0]), PAIR)
    for seed in range(8):
        result = rel.estimate(jax.random.key(seed), problem, max_calls=150)
        assert result.n_calls < 40
        assert result.pf == pytest.approx(tail(3), rel=0.1)


@given(edge=st.floats(-4, 4), distance=st.floats(1e-6, 1))
def test_a_table_steps_exactly_where_its_input_does(edge, distance):
    quantiles = (edge < GRID[None]).astype(float)
    marginals = Marginals.of(quantiles, np.zeros(0), np.zeros((0, 0)), [0], {0: np.array([edge])})
    scores = np.array([[-5], [edge - distance], [edge + distance], [5]])
    lowest, below, above, highest = marginals.variables(scores).ravel()
    assert lowest == below < above == highest


def test_a_first_design_holds_an_outcome_that_is_unlikely_but_not_rare():
    planned = np.linspace(-1, 1, 40).reshape(20, 2)
    edges = [np.array([edge]) for edge in (-2.5, 4.0)]
    points = with_outcomes(planned, [Staircase(i, edges[i], True) for i in range(2)])
    assert np.sum(points[:, 0] < -2.5) == 3
    np.testing.assert_array_equal(points[:, 1], planned[:, 1])


def load_that_may_be_absent(chance, **dependence):
    inputs = {"u": rel.Normal(0.0, 1.0), "on": stats.bernoulli(chance)}
    problem = rel.Problem(rel.BlackBox(lambda x: 3.5 - x["u"] - 2 * x["on"]), inputs, **dependence)
    return problem, (1 - chance) * tail(3.5) + chance * tail(1.5)


@pytest.mark.thorough
@pytest.mark.parametrize("chance", [0.01, 0.3])
@pytest.mark.parametrize("method", [rel.estimate, rel.active_kriging, rel.sser])
def test_a_load_that_may_be_absent_is_weighed_rightly(method, chance):
    problem, truth = load_that_may_be_absent(chance)
    result = method(KEY, problem, max_calls=400)
    assert_finds(result, truth, largest_cov=0.1)


@pytest.mark.thorough
def test_a_step_that_a_copula_mixes_with_other_inputs_counts_as_a_jump():
    problem, _ = load_that_may_be_absent(0.3, correlation={("u", "on"): 0.3})
    with quietly():
        result = rel.active_kriging(KEY, problem, max_calls=60)
    assert result.status in (rel.Status.ROUGH_MODEL, rel.Status.MAX_CALLS)
