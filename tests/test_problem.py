import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, U, compilations, tail, tail_problem


def quick_pf(problem):
    return float(rel.monte_carlo(KEY, problem, n_samples=20_000).pf)


def near(pf):
    return pytest.approx(pf, abs=4 * math.sqrt(pf / 20_000))


def test_named_inputs_keep_the_order_written_through_jit():
    inputs = {"S": rel.Normal(10, 1), "k": 3, "R": rel.Normal(20, 1, shape=(2, 2)), "A": U}
    problem = jax.jit(lambda problem: problem)(rel.Problem(sum, inputs))
    x = jax.jit(problem.from_normal)(jnp.arange(6.0))
    assert problem.dimension == 6
    assert list(x) == list(problem.inputs) == ["S", "k", "R", "A"]
    assert [value.tolist() for value in x.values()] == [10, 3, [[21, 22], [23, 24]], 5]
    assert problem.to_normal(x).tolist() == list(range(6))


def test_listed_inputs_arrive_as_one_array_with_constants_in_place():
    def cut(low):
        return rel.Truncated(rel.Normal(0, 1), low=low)

    inputs = [rel.Normal(1, 1), rel.Normal(2, 1), 7, 8.0, cut(1), cut(2), rel.Uniform(2, 3)]
    problem = rel.Problem(lambda x: x[3] - x[2] - x[0], inputs)
    state, samples = rel.MonteCarloSampler(problem, n_samples=5).init(KEY)
    x = jax.vmap(problem.from_normal)(samples.points)
    assert x.shape == (5, 7)
    np.testing.assert_allclose(samples.values, 1 - x[:, 0], atol=1e-6)
    np.testing.assert_allclose(jax.vmap(problem.to_normal)(x), samples.points, atol=1e-3)
    # Samplers merge like neighbours into arrays, which must not change the map.
    merged = jax.vmap(problem._inputs.prepared().from_normal)(samples.points)
    np.testing.assert_allclose(merged, x, rtol=1e-5)
    assert state.done


def test_index_arrays_stay_integers():
    inputs = {"u": rel.Normal(0, 1, shape=3), "pick": np.array([2])}
    assert quick_pf(rel.Problem(lambda x: 1 - x["u"][x["pick"]], inputs)) == near(tail(1))


@pytest.mark.parametrize(
    "g",
    [
        lambda u: jnp.where(u > 1, -jnp.inf, jnp.inf),
        lambda u: jnp.where(u > 1, 0, 1),
        lambda u: jnp.array([1 - u]),
    ],
    ids=["infinite", "integer", "length one"],
)
def test_unusual_but_legal_outputs(g):
    assert quick_pf(rel.Problem(g, U)) == near(tail(1))


def assigns_into_numpy(u):
    margins = np.zeros(1)
    margins[0] = u
    return margins


@pytest.mark.parametrize("method", [rel.monte_carlo, rel.subset_simulation])
@pytest.mark.parametrize(
    ("g", "words"),
    [
        (lambda u: u > 3, "must return one real number.*boolean"),
        (lambda u: jnp.stack([u, u]), r"must return one real number.*\(2,\)"),
        (lambda u: None, "must return one real number.*NoneType"),
        (lambda u: jax.lax.complex(u, u), "complex"),
        (lambda u: np.sin(u), "BlackBox"),
        (lambda u: math.sin(u), "BlackBox"),
        (lambda u: 1.0 if u > 0 else -1.0, "BlackBox"),
        (lambda u: max(u, 0), "BlackBox"),
        (assigns_into_numpy, "BlackBox"),
    ],
)
def test_an_unfit_g_is_explained(method, g, words):
    with pytest.raises((TypeError, ValueError), match=words):
        method(KEY, rel.Problem(g, U))


def test_the_users_own_exception_is_left_alone():
    with pytest.raises(KeyError, match="typo"):
        rel.subset_simulation(KEY, rel.Problem(lambda x: x["typo"], {"u": U}))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"u": U}, sum), "g, the first argument"),
        ((sum, {}), "must include a distribution"),
        ((sum, {"c": 1.0}), "must include a distribution"),
        ((sum, {"u": U, "c": "3"}), "'c'"),
        ((sum, {"u": U, "c": np.nan}), "'c'.*NaN"),
        ((sum, {0: U}), "names must be strings"),
        ((sum, [rel.Normal(0, 1, shape=2)]), "scalars only"),
        ((sum, 3), "inputs must be"),
    ],
)
def test_bad_problems_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.Problem(*arguments)


def test_new_numbers_and_fresh_lambdas_do_not_recompile():
    def build(constant, mean):
        return rel.Problem(lambda x: x["c"] - x["u"], {"c": constant, "u": rel.Normal(mean, 1)})

    quick_pf(build(1.0, 0.0))
    mean = jnp.array(1.0)
    with compilations() as compiled:
        assert quick_pf(build(2, mean)) == near(tail(1))
        assert quick_pf(build(np.float32(2), 0)) == near(tail(2))
    assert compiled == []


def test_problems_survive_pickling():
    problem = pickle.loads(pickle.dumps(tail_problem(1.0)))
    assert quick_pf(problem) == quick_pf(tail_problem(1.0))
