"""A model is known by what it computes, so any edit takes effect."""

import argparse
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from helpers import KEY, U, compilations, near, quick_pf, tail, thorough
from jaxrel.tracing import afresh, versions
from jaxrel.tracing.trace import Trace

LIMIT = 1.0
PLANE = rel.Normal(0.0, 1.0, shape=2)
SCALAR = jax.ShapeDtypeStruct((), jnp.float32)


def set_global(value):
    globals()["LIMIT"] = value


class Base:
    limit = 1.0

    @property
    def from_global(self):
        return LIMIT

    def margin(self, u):
        return LIMIT - u


class Derived(Base):
    pass


@jax.custom_jvp
def custom_margin(u):
    return LIMIT - u


custom_margin.defjvp(lambda primals, tangents: (custom_margin(*primals), -tangents[0]))


@jax.jit
def jitted_margin(u):
    return LIMIT - u


def lasting_body(total, _):
    return total + LIMIT / 2, None


def lasting_branch(u):
    return LIMIT - u


def in_table(_):
    table = pd.DataFrame({"limit": [1.0]})
    return lambda u: table["limit"][0] - u, lambda x: table.update({"limit": [x]})


def in_namespace(_):
    options = argparse.Namespace(limit=1.0)
    return lambda u: options.limit - u, functools.partial(setattr, options, "limit")


def in_base_class(_):
    beam = Derived()
    return lambda u: beam.limit - u, functools.partial(setattr, Base, "limit")


def in_package(_):
    package = types.ModuleType("package")
    package.settings = types.ModuleType("package.settings")
    edit = functools.partial(setattr, package.settings, "LIMIT")
    return lambda u: package.settings.LIMIT - u, edit


def in_large_dict(_):
    entries = dict.fromkeys(range(501), 1.0)
    return lambda u: entries[500] - u, lambda x: entries.update({500: x})


def far_away(_):
    first = last = types.SimpleNamespace(limit=1.0)
    for _ in range(9):
        first = types.SimpleNamespace(link=first)

    def g(u):
        return functools.reduce(getattr, ["link"] * 9, first).limit - u

    return g, functools.partial(setattr, last, "limit")


def in_file(folder):
    path = folder / "limit.txt"
    return lambda u: float(path.read_text()) - u, lambda x: path.write_text(str(x))


def in_array(shape, wrap=lambda g: g):
    limit = np.ones(shape)
    return wrap(lambda u: jnp.mean(limit) - u), limit.fill


def in_array_of_lasting_loop(_):
    limit = np.ones(2)

    def body(total, _):
        return total + jnp.mean(limit) / 2, None

    return lambda u: jax.lax.scan(body, -u, length=2)[0], limit.fill


def in_table_bound_to_a_function_of_jax(_):
    limits = np.ones(2)
    limit_at = jax.jit(functools.partial(jnp.interp, xp=np.array([-9.0, 9.0]), fp=limits))
    return lambda u: limit_at(u) - u, limits.fill


def behind_callback(_):
    limits = {"now": 1.0}

    def g(u):
        def on_host(x):
            return np.float32(limits["now"]) - np.asarray(x)

        return jax.pure_callback(on_host, SCALAR, u, vmap_method="expand_dims")

    return g, lambda x: limits.update(now=x)


PLACES = {
    "DataFrame": in_table,
    "Namespace": in_namespace,
    "inherited attribute": in_base_class,
    "global": lambda _: (lambda u: LIMIT - u, set_global),
    "property": lambda _: (lambda u: Derived().from_global - u, set_global),
    "inherited method": lambda _: (Derived().margin, set_global),
    "custom_jvp": lambda _: (custom_margin, set_global),
    "jit": lambda _: (jitted_margin, set_global),
    "scan": lambda _: (lambda u: jax.lax.scan(lasting_body, -u, length=2)[0], set_global),
    "cond": lambda _: (lambda u: jax.lax.cond(u < 9, lasting_branch, jnp.negative, u), set_global),
    "package": in_package,
    "large dict": in_large_dict,
    "nine links": far_away,
    "file": in_file,
    "array": lambda _: in_array(3),
    "array of no axes": lambda _: in_array(()),
    "array behind jit": lambda _: in_array(3, jax.jit),
    "array in a loop": in_array_of_lasting_loop,
    "array in a partial": in_table_bound_to_a_function_of_jax,
    "callback": behind_callback,
}


@pytest.mark.parametrize("place", PLACES)
def test_an_edit_takes_effect_wherever_it_is_made(place, tmp_path):
    g, edit = PLACES[place](tmp_path)
    edit(1.0)
    problem = rel.Problem(g, U)
    for limit in (1.0, 2.0, 1.0):
        edit(limit)
        assert quick_pf(problem) == near(tail(limit))


def pooled(key, problem):
    return rel.replicate(key, rel.subset_simulation, problem, n_runs=2, n_samples=5000)


def own_method(key, problem):
    return rel.replicate(key, lambda *x: rel.subset_simulation(*x), problem, n_runs=2)


def stepped(key, problem):
    sampler = rel.SubsetSampler(problem)
    state, _ = sampler.init(key)
    while not state.done:
        state, _ = sampler.step(jax.random.fold_in(key, state.n_steps), state)
    return sampler.result(state)


@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        pooled,
        thorough(own_method),
        thorough(stepped),
        thorough(lambda _, problem: rel.form(problem)),
        thorough(rel.active_kriging),
    ],
)
def test_an_array_that_is_edited_in_place_takes_effect_without_compiling(method):
    w = np.ones(2)
    problem = rel.Problem(lambda u: 4 - w @ u, PLANE)
    assert float(method(KEY, problem).pf) == pytest.approx(2.339e-3, rel=0.4)
    w[0] = 0
    with compilations() as compiled:
        result = method(KEY, problem)
    assert compiled == [] or method is rel.active_kriging  # whose fits compile as they grow
    assert float(result.pf) == pytest.approx(3.167e-5, rel=0.4)


def test_an_array_is_read_anew_though_the_users_own_program_holds_it():
    limit = np.ones(2)
    theirs = jax.jit(lambda u: limit * u)
    theirs(jnp.ones(2))
    limit.fill(2.0)
    assert quick_pf(rel.Problem(lambda u: jnp.mean(limit) - u, U)) == near(tail(2))


def with_own_rule(scale):
    function = jax.custom_jvp(lambda u: scale(u))
    function.defjvp(lambda primals, tangents: (function(*primals), scale(*tangents)))
    return function


WRAPPERS = {
    "plain": lambda scale: scale,
    "jit": jax.jit,
    "loop": lambda scale: lambda u: jax.lax.map(jax.jit(scale), u[None])[0],
    "branch": lambda scale: lambda u: jax.lax.cond(u > 0, jax.jit(scale), jnp.negative, u),
    "checkpoint": lambda scale: jax.checkpoint(jax.jit(scale)),
    "solver": lambda scale: (
        lambda u: jax.lax.custom_linear_solve(
            jnp.positive, u, lambda _, b: jax.jit(scale)(b), symmetric=True
        )
    ),
    "own rule": with_own_rule,
}


@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_an_edit_reaches_neither_an_earlier_trace_nor_another_function(wrapper, shape):
    def trace_with(factor):
        return Trace.of(WRAPPERS[wrapper](lambda u: jnp.sum(factor * u)), SCALAR)

    factor = np.full(shape, 2, np.float32)  # JAX has no need to convert it, and so holds a view.
    earlier = trace_with(factor)
    factor.fill(6)
    other = trace_with(np.full(shape, 2, np.float32))
    assert earlier(jnp.float32(1)) == 2
    assert jax.value_and_grad(other)(jnp.float32(1)) == (2, 2)


def test_an_edit_to_one_model_leaves_its_twin_alone():
    def build(w):
        return rel.Problem(jax.jit(lambda u: 2.5 - w @ u), PLANE)

    w = np.float32([0.6, 0.8])
    rel.replicate(KEY, rel.monte_carlo, build(w), n_runs=2, n_samples=50)
    w[0] = 5
    assert quick_pf(build(np.float32([0.6, 0.8]))) == near(tail(2.5))


def test_a_problem_that_is_an_argument_of_the_users_jit_is_known_by_what_it_computes():
    limit = np.ones(2)
    run = jax.jit(lambda problem: rel.monte_carlo(KEY, problem, n_samples=20_000).pf)

    def build():
        return rel.Problem(lambda u: jnp.mean(limit) - u, U)

    problem = build()
    assert float(run(problem)) == near(tail(1))
    assert jax.tree.structure(build()) == jax.tree.structure(problem)
    assert len(jax.tree.leaves(problem)) == 2  # the mean and the standard deviation
    limit.fill(2.0)
    assert float(run(problem)) == near(tail(2))


def test_problems_built_apart_can_be_stacked():
    problems = [rel.Problem(lambda x: x["c"] - x["u"], {"c": c, "u": U}) for c in (1.0, 2.0)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    found = jax.vmap(lambda each: rel.monte_carlo(KEY, each, n_samples=20_000).pf)(stacked)
    assert found.tolist() == [near(tail(1)), near(tail(2))]


def test_an_edit_to_a_map_of_the_inputs_takes_effect():
    shift = np.zeros(1)
    problem = rel.Problem(lambda x: 2 - x[0], rel.Rosenblatt(lambda u: u + shift, 1))
    assert quick_pf(problem) == near(tail(2))
    shift[0] = 1
    assert quick_pf(problem) == near(tail(1))


def test_an_edit_between_steps_takes_effect_and_steps_do_not_compile():
    limit = np.ones(2)
    sampler = rel.MonteCarloSampler(rel.Problem(lambda u: limit.sum() * 0 + limit @ u, PLANE))
    state, _ = sampler.step(KEY, sampler.init(KEY)[0])
    limit.fill(2.0)
    with compilations() as compiled:
        _, samples = sampler.step(KEY, state)
    assert compiled == []
    np.testing.assert_allclose(samples.values, 2 * samples.points.sum(axis=1), atol=1e-5)


def test_an_edit_to_a_rule_for_the_derivative_makes_another_program():
    slope = {"now": 1.0}

    @jax.custom_jvp
    def g(u):
        return 3 - u

    g.defjvp(lambda primals, tangents: (g(*primals), -slope["now"] * tangents[0]))
    for slope["now"] in (1.0, 2.0):
        assert jax.grad(Trace.of(g, SCALAR))(jnp.float32(0)) == -slope["now"]


def test_a_callback_that_is_built_anew_is_the_same_unless_it_holds_other_objects():
    def recording(seen):
        def g(u):
            jax.debug.callback(lambda x: seen.append(x), u)
            jax.debug.print("{}", u)
            return u

        return Trace.of(g, SCALAR).operations

    seen = []
    first = recording(seen)
    assert recording(seen) is first
    assert recording([]) is not first


STEPS = {"add": jnp.add, "multiply": jnp.multiply, "maximum": jnp.maximum, "power": jnp.power}
RECIPES = st.lists(
    st.tuples(st.sampled_from(sorted(STEPS)), st.sampled_from([0.0, 0.5, 2.0]), st.booleans()),
    min_size=1,
    max_size=2,
)


@given(RECIPES, RECIPES)
def test_two_functions_share_a_program_exactly_if_they_take_the_same_steps(first, second):
    def operations(recipe):
        def function(u):
            for name, number, is_swapped in recipe:
                u = STEPS[name](number, u) if is_swapped else STEPS[name](u, number)
            return u

        return Trace.of(function, SCALAR).operations

    one = operations(first)
    assert operations(first) is one
    assert (operations(second) is one) == (first == second)


def test_an_array_serves_both_precisions_and_a_system_with_a_black_box():
    w = np.array([0.6, 0.8])

    def g(u):
        return 1 - jnp.sum(w * u)

    problem = rel.Problem(g, PLANE)
    assert quick_pf(problem) == near(tail(1))
    with jax.enable_x64(True):
        assert quick_pf(problem) == near(tail(1))
    box = rel.BlackBox(lambda u: np.ones(len(u)), vectorized=True)
    assert quick_pf(rel.Problem(rel.Series([g, box]), PLANE)) == near(tail(1))


@pytest.mark.parametrize("is_black_box", [False, True])
def test_a_model_is_not_kept_alive(is_black_box):
    class Model:
        def __init__(self):
            self.weights = np.full(1000, 1e-3)

        def g(self, u):
            return (self.weights + 0 * u).sum() - u

    model = Model()
    references = weakref.ref(model), weakref.ref(model.weights)
    g = rel.BlackBox(model.g) if is_black_box else model.g
    rel.replicate(KEY, rel.monte_carlo, rel.Problem(g, U), n_runs=2, n_samples=50)
    rel.monte_carlo(KEY, rel.Problem(g, U), n_samples=50)
    del model, g
    gc.collect()
    assert [reference() is None for reference in references] == [True, True]


def test_what_jax_keeps_of_a_jitted_model_is_bounded(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(afresh, "_MOST_KEPT_EQUATIONS", 10)
    monkeypatch.setattr(afresh, "_n_kept_equations", 0)
    for _ in range(10):
        Trace.of(lambda u: jax.lax.scan(lambda x, _: (x + 1, None), u, length=2)[0], SCALAR)
    assert not cleared  # JAX does not remember a loop whose body is built anew.
    for _ in range(10):
        Trace.of(jitted_margin, SCALAR)
    assert cleared


@pytest.fixture
def untested_jax(monkeypatch):
    monkeypatch.setattr(versions, "TESTED_VERSIONS", ("0.0.1",))
    versions.require_edits_to_show.cache_clear()
    yield
    versions.require_edits_to_show.cache_clear()


def test_an_untested_jax_that_shows_edits_is_checked_once_even_under_jit(untested_jax):
    problem = rel.Problem(lambda u: 1 - u, U)
    assert jax.jit(rel.monte_carlo)(KEY, problem).pf == near(tail(1))
    assert quick_pf(problem) == near(tail(1))
    assert versions.require_edits_to_show.cache_info().misses == 1


@pytest.mark.parametrize(
    ("name", "broken"), [("traced_afresh", afresh.traced_once), ("with_own_arrays", lambda x: x)]
)
def test_an_untested_jax_that_hides_an_edit_is_refused(name, broken, untested_jax, monkeypatch):
    monkeypatch.setattr(f"jaxrel.tracing.trace.{name}", broken)
    monkeypatch.setattr("jaxrel.tracing.trace._known", weakref.WeakValueDictionary())
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"would not notice an edit.*tested with: 0\.0\.1"):
            quick_pf(rel.Problem(lambda u: 1 - u, U))
