import dataclasses
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, compilations, near, quick_pf, tail, tail_problem
from jaxrel.model.problem import inputs_of

PLANE = rel.Normal(0.0, 1.0, shape=2)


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
    merged = jax.vmap(inputs_of(problem).prepared().from_normal)(samples.points)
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    """As in equinox, a leaf may be a function."""

    weight: jax.Array
    activation: object
    width: int


def network_problem(weight):
    def g(x):
        layer = x["net"]["layers"][0]
        return x["net"]["bias"] - layer.activation(layer.weight @ x["u"][: layer.width])

    network = {"layers": [Layer(weight, jax.nn.relu, 2)], "bias": 2.0}
    return rel.Problem(g, {"net": network, "u": PLANE})


def test_a_pytree_of_weights_is_a_constant():
    assert quick_pf(network_problem(jnp.array([0.6, 0.8]))) == near(tail(2))
    problem = network_problem(np.array([1.2, 1.6]))
    with compilations() as compiled:
        found = rel.monte_carlo(KEY, problem, n_samples=20_000)
    assert compiled == []
    assert float(found.pf) == near(tail(1))
    assert problem.inputs["net"]["layers"][0].activation is jax.nn.relu


@pytest.mark.thorough
def test_a_pytree_of_weights_has_a_gradient():
    def beta(weight):
        return rel.form(network_problem(weight)).beta  # 2 / |weight|

    np.testing.assert_allclose(jax.grad(beta)(jnp.array([0.6, 0.8])), [-1.2, -1.6], rtol=1e-3)


def test_a_black_box_gets_a_pytree_and_its_journal_knows_the_values(tmp_path):
    def problem(bias):
        box = rel.BlackBox(lambda x: x["net"]["bias"] - x["u"], True, journal=tmp_path / "calls")
        return rel.Problem(box, {"net": {"bias": bias, "activation": np.tanh}, "u": U})

    assert quick_pf(problem(1.0)) == near(tail(1))
    with pytest.raises(ValueError, match="constant 'net'"):
        quick_pf(problem(2.0))


def test_distributions_inside_a_constant_are_refused():
    with pytest.raises(TypeError, match=r"'loads'.*distributions inside a dict"):
        rel.Problem(sum, {"loads": {"wind": U, "factor": 1.0}, "u": U})


def test_scipy_inside_a_map_is_blamed_on_the_map():
    vector = rel.Rosenblatt(lambda u: stats.gumbel_r.ppf(stats.norm.cdf(u)), 1)
    for g in (jnp.sum, rel.BlackBox(np.sum)):
        with pytest.raises(TypeError, match=r"Rosenblatt input's from_normal.*from_scipy"):
            quick_pf(rel.Problem(g, vector))


@pytest.mark.parametrize("is_black_box", [False, True])
def test_a_named_map_may_return_a_dict(is_black_box, tmp_path):
    def g(x):
        return x["R"] - x["sea"]["height"] + 0 * x["sea"]["period"]

    sea = rel.Rosenblatt(
        lambda u: {"period": 8 + u[0], "height": 2 * u[1]},
        2,
        to_normal=lambda x: jnp.stack([x["period"] - 8, x["height"] / 2]),
    )
    box = rel.BlackBox(g, vectorized=True, journal=tmp_path / "calls")
    problem = rel.Problem(box if is_black_box else g, {"sea": sea, "R": 3.0})
    for _ in range(2):  # The journal must know the problem again.
        result = rel.subset_simulation(KEY, problem, n_samples=5000)
    assert float(result.pf) == pytest.approx(tail(1.5), abs=4 * 0.25 / 5000**0.5)
    assert np.all(result.failure_samples["sea"]["height"] >= 3)
    np.testing.assert_allclose(problem.to_normal(problem.from_normal(jnp.ones(2))), 1)
    if is_black_box:
        assert list(rel.read_journal(tmp_path / "calls").x["sea"]) == ["period", "height"]


def test_several_outputs_are_pointed_to_a_system():
    with pytest.raises(TypeError, match=r"rel.Series\(g, names=\['shear', 'bending'\]\)"):
        quick_pf(rel.Problem(lambda u: {"shear": 3 - u, "bending": 3 + u}, U))


def test_an_absurd_dimension_is_refused_in_plain_words():
    with pytest.raises((MemoryError, ValueError), match="dimension"):
        quick_pf(rel.Problem(jnp.sum, rel.Normal(0.0, 1.0, shape=10**10)))


def test_a_constant_may_be_a_dict_of_integers_alone():
    problem = rel.Problem(lambda x: x["sizes"]["n"] - x["u"], {"sizes": {"n": 2}, "u": U})
    assert float(rel.form(problem, n_starts=1).beta) == pytest.approx(2, abs=1e-3)
