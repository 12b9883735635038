import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxrel as rel
from helpers import KEY, U, assert_mean_is, compilations, many_runs, tail
from jaxrel.model.problem import inputs_of


def first(x):
    return x[0]


def draws(problem, n=200_000):
    u = np.random.default_rng(0).standard_normal((n, problem.dimension))
    x = jax.jit(jax.vmap(problem.from_normal))(u)
    return np.asarray(jnp.column_stack(jax.tree.leaves(x)), np.float64)


def gaussian_correlation(problem):
    return float(inputs_of(problem).coupling().factor[1, 0])


@given(a=st.floats(0.05, 1.5), b=st.floats(0.05, 1.5), r=st.floats(-0.9999, 0.9999))
def test_nataf_matches_the_lognormal_closed_form(precision, a, b, r):
    pearson = np.expm1(r * a * b) / np.sqrt(np.expm1(a * a) * np.expm1(b * b))
    inputs = [rel.LogNormal(log_mean=20, log_std=a), rel.LogNormal(log_mean=-5, log_std=b)]
    problem = rel.Problem(first, inputs, correlation={(0, 1): pearson})
    assert gaussian_correlation(problem) == pytest.approx(
        r, abs=3e-5 if precision == "float32" else 1e-9
    )


@pytest.mark.parametrize("pearson", [-0.9999, 0.5, 0.9999])
def test_nataf_is_stable_near_one(precision, pearson):
    problem = rel.Problem(
        first, rel.Uniform(2, 3, shape=2), correlation=[[1, pearson], [pearson, 1]]
    )
    distance = 1 - abs(2 * np.sin(np.pi * pearson / 6))
    assert 1 - abs(gaussian_correlation(problem)) == pytest.approx(distance, rel=0.01)


@pytest.mark.parametrize("pearson", [-0.6, 0.9, 0.999])
def test_nataf_for_two_coins(float64, pearson):
    problem = rel.Problem(first, [stats.bernoulli(0.5)] * 2, correlation={(0, 1): pearson})
    assert 2 / np.pi * np.arcsin(gaussian_correlation(problem)) == pytest.approx(pearson, abs=1e-5)


def test_a_matrix_follows_the_order_written_and_skips_constants():
    inputs = {
        "S": rel.Gumbel(mean=2, cov=0.3),
        "k": 1.0,
        "R": rel.Weibull(mean=5, cov=0.4),
        "A": stats.poisson(3),
        "B": stats.triang(0.2),
    }
    wanted = np.array(
        [[1, 0.6, -0.3, 0], [0.6, 1, 0.2, 0.1], [-0.3, 0.2, 1, 0.4], [0, 0.1, 0.4, 1]]
    )
    problem = jax.jit(lambda problem: problem)(rel.Problem(sum, inputs, correlation=wanted))
    x = np.delete(draws(problem), 1, axis=1)
    np.testing.assert_allclose(np.corrcoef(x.T), wanted, atol=4 / np.sqrt(len(x)))
    np.testing.assert_allclose(x.mean(axis=0), [2, 5, 3, 0.4], rtol=0.006)


def test_pairs_can_name_elements_of_arrays():
    inputs = {"P": rel.Normal(0, 1, shape=3), "q": rel.Normal(5, 2)}
    problem = rel.Problem(sum, inputs, correlation={("q", ("P", 1)): 0.7})
    wanted = np.eye(4)
    wanted[1, 3] = wanted[3, 1] = 0.7
    np.testing.assert_allclose(np.corrcoef(draws(problem).T), wanted, atol=0.01)


def capacity_less_demand(x):
    return x["R"] - x["S"]


def lognormal_pair(pearson):
    inputs = {"S": rel.LogNormal(mean=2, cov=0.3), "R": rel.LogNormal(mean=5, cov=0.2)}
    return rel.Problem(capacity_less_demand, inputs, correlation={("R", "S"): pearson})


def lognormal_pair_pf(pearson):
    s, r = np.log1p(0.3**2), np.log1p(0.2**2)
    return tail((np.log(2.5) + (s - r) / 2) / np.sqrt(s + r - 2 * np.log1p(pearson * 0.06)))


def test_subset_simulation_with_correlation_and_without_recompiling():
    assert_mean_is(many_runs(lognormal_pair(0.6)).runs.pf, lognormal_pair_pf(0.6), resolution=0.02)
    with compilations() as compiled:
        study = many_runs(lognormal_pair(-0.3))
    assert compiled == []
    assert_mean_is(study.runs.pf, lognormal_pair_pf(-0.3), resolution=0.02)


def test_vmap_over_a_correlation_flags_the_unattainable():
    results = jax.vmap(lambda pearson: rel.monte_carlo(KEY, lognormal_pair(pearson)))(
        jnp.array([0.2, -0.99])
    )
    assert results.status.tolist() == [rel.Status.OK, rel.Status.INVALID_PARAMETER]
    assert results.pf[0] == pytest.approx(lognormal_pair_pf(0.2), rel=4 * float(results.cov[0]))


def test_a_gaussian_copula_is_used_as_it_is():
    inputs = rel.LogNormal(log_mean=0, log_std=1, shape=2)
    logs = np.log(draws(rel.Problem(first, inputs, copula=rel.GaussianCopula({(0, 1): -0.8}))))
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(-0.8, abs=0.004)


@pytest.mark.thorough
def test_the_student_copula_has_its_joint_tail():
    freedom, r, level = 4.0, 0.3, 3.5
    edge = stats.t.isf(tail(level), freedom)

    def second_beyond(t):
        scale = np.sqrt((freedom + t * t) * (1 - r * r) / (freedom + 1))
        return stats.t.pdf(t, freedom) * stats.t.sf((edge - r * t) / scale, freedom + 1)

    copula = rel.StudentTCopula({(0, 2): r}, degrees_of_freedom=freedom)
    problem = rel.Problem(lambda x: level - jnp.minimum(x[0], x[2]), [U, U, U], copula=copula)
    runs = many_runs(problem, n_runs=100).runs
    assert_mean_is(runs.pf, integrate.quad(second_beyond, edge, np.inf)[0], resolution=0.05)
    assert np.mean(runs.failure_samples[..., 1] ** 2) == pytest.approx(1, abs=0.15)


to_normal_and_back = jax.jit(lambda problem, u: problem.to_normal(problem.from_normal(u)))


@given(freedom=st.floats(2.5, 200), u=st.lists(st.floats(-6, 6), min_size=3, max_size=3))
def test_student_copula_round_trip(float64, freedom, u):
    copula = rel.StudentTCopula([[1, 0.5, -0.2], [0.5, 1, 0], [-0.2, 0, 1]], freedom)
    problem = rel.Problem(first, rel.Gumbel(loc=0, scale=1, shape=3), copula=copula)
    u = np.array(u) * [0.5, 0.5, 1]
    np.testing.assert_allclose(to_normal_and_back(problem, u), u, atol=1e-6)


def test_nataf_round_trip():
    np.testing.assert_allclose(
        to_normal_and_back(lognormal_pair(0.6), np.array([3.0, -2])), [3, -2], atol=1e-4
    )


def test_a_users_own_map():
    def conditional(u):
        return {"wind": u[0], "wave": 2 * u[0] + u[1]}

    problem = rel.Problem(lambda x: 8 - x["wave"], rel.Rosenblatt(conditional, 2))
    runs = many_runs(problem).runs
    assert_mean_is(runs.pf, tail(8 / 5**0.5), resolution=0.02)
    assert list(runs.failure_samples) == ["wind", "wave"]
    with pytest.raises(TypeError, match="to_normal="):
        problem.to_normal({"wind": 0.0, "wave": 0.0})


def test_a_users_own_map_among_named_inputs():
    walk = rel.Rosenblatt(jnp.cumsum, 3, to_normal=lambda x: jnp.diff(x, prepend=0.0))
    problem = rel.Problem(sum, {"a": U, "walk": walk, "b": U}, correlation={("a", "b"): 0.6})
    x = problem.from_normal([1.0, 1, 2, 3, 1])
    assert x["walk"].tolist() == [1, 3, 6]
    assert x["b"] == pytest.approx(0.6 + 0.8)
    np.testing.assert_allclose(problem.to_normal(x), [1, 1, 2, 3, 1], rtol=1e-6)


SKEWED = {name: rel.LogNormal(log_mean=0, log_std=1) for name in "abc"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correlation": 1.3 * np.eye(3) - 0.3}, "Nataf.*not positive definite"),
        ({"correlation": {("a", "b"): -0.5}}, "'a' and 'b' is not attainable.*-0.36788 to 1.0"),
        ({"copula": rel.GaussianCopula(1.6 * np.eye(3) - 0.6)}, "not positive definite"),
        ({"correlation": {("a", "b"): 1.0}}, "strictly between"),
        ({"correlation": {("a", "b"): np.nan}}, "strictly between"),
        ({"correlation": {("a", "z"): 0.1}}, "'z', which is not"),
        ({"correlation": {("a", "k"): 0.1}}, "'k', which is not"),
        ({"correlation": {("a", "a"): 0.1}}, "pairs of two"),
        ({"correlation": {("a", "b"): 0.1, ("b", "a"): 0.2}}, "twice"),
        ({"correlation": np.eye(4)}, "3 random scalars"),
        ({"correlation": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"correlation": "strong"}, "dict of pairs or a matrix"),
        ({"correlation": np.eye(3), "copula": rel.GaussianCopula(np.eye(3))}, "not both"),
        ({"copula": np.eye(3)}, "GaussianCopula"),
    ],
)
def test_bad_dependence_is_refused_with_the_cause(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.Problem(sum, {**SKEWED, "k": 1.0}, **options)


def test_pearson_correlation_needs_a_variance():
    with pytest.raises(ValueError, match="1 has no finite"):
        rel.Problem(first, [U, stats.cauchy()], correlation={(0, 1): 0.1})
    with pytest.raises(ValueError, match="degrees_of_freedom"):
        rel.StudentTCopula(np.eye(2), 0)
