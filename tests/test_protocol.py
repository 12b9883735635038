"""Methods and kernels of the user's own, beginning with the manual's examples."""

import dataclasses
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import (
    KEY,
    U,
    assert_covers,
    assert_mean_is,
    compilations,
    quietly,
    recording,
    tail,
    tail_problem,
)
from jaxrel import protocol
from jaxrel.runtime.registry import METHODS

PAGE = (Path(__file__).parent.parent / "docs" / "own-methods.md").read_text("utf-8")
METHOD_EXAMPLE, KERNEL_EXAMPLE = re.findall(r"```python\n(.*?)```", PAGE, re.S)
METHOD_DEFINITION = METHOD_EXAMPLE.partition("\ninputs = ")[0]
SETTINGS = {"scale": 1.0}


def defined(source, name):
    exec(source, names := {"__name__": "users_module"})
    METHODS.pop(name, None)
    return names[name]


cross_entropy = defined(METHOD_DEFINITION, "cross_entropy")
langevin = defined(KERNEL_EXAMPLE.partition("\nproblem = ")[0], "langevin")


class OneBatch(protocol.Method):
    """Monte Carlo, in which `evaluate(model, points)` gives the values."""

    evaluate: object = staticmethod(lambda model, points: model.evaluate(points).values)
    shift: object = 0.0
    n_samples: int = 2000

    def init(self, model):
        return 0.0

    def step(self, model, key, index, state):
        points = jax.random.normal(key, (self.n_samples, model.dimension))
        values = self.evaluate(model, SETTINGS["scale"] * points + self.shift)
        return jnp.mean(values <= 0, dtype=float), protocol.Samples(points, values)

    def is_done(self, model, state):
        return True

    def result(self, model, state):
        cov = jnp.sqrt((1 - state) / (state * self.n_samples))
        return protocol.MethodResult(log_pf=jnp.log(state), cov=cov)


def one_batch(problem, **options):
    with quietly():
        return protocol.run(KEY, OneBatch(**options), problem)


def test_the_manuals_method_is_unbiased_and_counted():
    study = rel.replicate(KEY, cross_entropy, tail_problem(4), n_runs=400)
    assert_mean_is(study.runs.pf, tail(4), resolution=0.01)
    assert_covers(study.runs, tail(4))
    assert np.array_equal(study.runs.n_calls, 1000 * study.runs.n_levels)


def test_a_black_box_gives_what_jax_code_gives_and_is_replayed(tmp_path, float64):
    seen = []

    def g(u):
        seen.append(u)
        return 3 - u

    problem = rel.Problem(rel.BlackBox(g, journal=tmp_path / "calls"), U)
    first, again = (cross_entropy(KEY, problem, n_samples=200) for _ in range(2))
    compiled = cross_entropy(KEY, rel.Problem(lambda u: 3 - u, U), n_samples=200)
    assert first.n_calls == again.n_calls == compiled.n_calls == len(seen)
    assert float(first.pf) == float(again.pf) == pytest.approx(float(compiled.pf), rel=1e-12)


@pytest.mark.thorough
def test_the_command_line_runs_it_and_its_result_opens_without_its_class(tmp_path):
    source = METHOD_DEFINITION + "\nproblem = rel.Problem(lambda u: 4 - u, rel.Normal(0.0, 1.0))"
    (tmp_path / "model.py").write_text(source, "utf-8")
    words = "run model.py --method cross-entropy --option n-samples=500 --save out --json"
    command = [sys.executable, "-m", "jaxrel", *words.split()]
    output = json.loads(subprocess.check_output(command, cwd=tmp_path))
    script = "import jaxrel; x = jaxrel.load('out'); print(x.n_levels, *map(float, x.interval()))"
    n_levels, *interval = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path
    ).split()
    assert output["n_calls"] == 500 * int(n_levels)
    assert list(map(float, interval)) == output["interval"]
    assert output["interval"][0] < tail(4) < output["interval"][1]


def test_it_runs_under_jit_and_vmap_and_step_by_step():
    pfs = jax.jit(jax.vmap(lambda beta: cross_entropy(KEY, tail_problem(beta)).pf))(
        jnp.arange(2.0, 5)
    )
    np.testing.assert_allclose(pfs, tail(np.arange(2, 5)), rtol=0.3)
    sampler = protocol.Sampler(OneBatch(), tail_problem(1))
    state, samples = sampler.init(KEY)
    assert (state.done, state.n_steps) == (True, 1)
    assert float(sampler.result(state).pf) == pytest.approx(np.mean(samples.values <= 0))


def test_an_edit_takes_effect_and_nothing_else_compiles(monkeypatch):
    before = one_batch(tail_problem(1), shift=np.array(0.0))
    with compilations() as compiled:
        shifted = one_batch(tail_problem(1), shift=np.array(1.0))
    monkeypatch.setitem(SETTINGS, "scale", 2.0)
    edited = one_batch(tail_problem(1), shift=np.array(0.0))
    assert not compiled
    pfs = [float(result.pf) for result in (before, shifted, edited)]
    assert pfs == pytest.approx([tail(1), 0.5, tail(0.5)], abs=0.04)


def with_nan(u):
    return jnp.where(u < -2, jnp.nan, 1 - u)


RARE_LOAD = rel.from_scipy(stats.bernoulli(1e-4))


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (rel.Problem(with_nan, U), rel.Status.MODEL_NAN),
        (rel.Problem(with_nan, U, on_nan="skip"), rel.Status.NAN_NEAR_FAILURE),
        (rel.Problem(with_nan, U, on_nan="safe"), rel.Status.OK),
        (tail_problem(9), rel.Status.NO_FAILURE),
        (jax.tree.map(np.negative, tail_problem(1)), rel.Status.INVALID_PARAMETER),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_it_gets_the_shared_statuses(problem, status):
    result = one_batch(problem)
    assert result.status == status
    has_estimate = status not in (rel.Status.NO_FAILURE, rel.Status.INVALID_PARAMETER)
    assert np.isfinite(result.pf) == np.isfinite(result.cov) == has_estimate
    assert (result.n_nan > 0) == has_estimate


def test_it_is_told_of_an_outcome_that_it_could_not_draw():
    problem = rel.Problem(lambda x: 4 - x["u"] - 9 * x["load"], {"u": U, "load": RARE_LOAD})
    with quietly():
        assert cross_entropy(KEY, problem).status == rel.Status.UNSEEN_OUTCOME


def in_loops(model, points):
    def once_more(carry):
        turn, _ = carry
        values = model.cond(
            turn > 0,
            lambda: model.evaluate(points, where=points[:, 0] > 0.5).values,
            lambda: model.evaluate(points).values,
        )
        return turn + 1, values

    return model.while_loop(lambda carry: carry[0] < 2, once_more, (0, points[:, 0]))[1]


def inner_run(model, points):
    protocol.run_to_end(KEY, OneBatch(n_samples=30), model)
    return model.evaluate(points).values


@pytest.mark.parametrize("evaluate", [in_loops, inner_run])
@pytest.mark.parametrize("is_black_box", [False, True])
def test_every_call_is_counted(evaluate, is_black_box):
    seen = []
    g = recording(lambda u: 1 - u, seen)
    if is_black_box:
        g = rel.BlackBox(lambda u: seen.append(u) or 1 - u)
    result = one_batch(rel.Problem(g, U), evaluate=evaluate, n_samples=100)
    jax.effects_barrier()
    assert 100 <= result.n_calls == len(seen) < 160


@pytest.mark.parametrize(
    "evaluate",
    [
        lambda model, points: jax.lax.map(lambda u: model.evaluate(u[None]).values[0], points),
        lambda model, points: jax.vmap(lambda u: model.evaluate(u[None]).values[0])(points),
        lambda model, points: model.while_loop(
            lambda u: model.evaluate(u).values[0] > 0, lambda u: u + 1, points
        )[:, 0],
    ],
    ids=["loop", "vmap", "condition"],
)
def test_calls_that_cannot_be_counted_are_refused(evaluate):
    with pytest.raises(TypeError, match=r"model\.while_loop"):
        one_batch(tail_problem(1), evaluate=evaluate)


def test_mistakes_are_explained():
    class NoSamples(OneBatch):
        def step(self, model, key, index, state):
            return state

    class NoResult(OneBatch):
        def result(self, model, state):
            return state

    for method, words in [
        (OneBatch, r"Call OneBatch\(...\)"),
        (OneBatch(shift=[1.0]), "shift of OneBatch is a list"),
        (NoSamples(), "must return the new state and Samples"),
        (NoResult(), "must be a rel.protocol.MethodResult"),
    ]:
        with pytest.raises(TypeError, match=words):
            protocol.run(KEY, method, tail_problem(1))
    with pytest.raises(ValueError, match=r"shape \(n, 1\)"):
        one_batch(tail_problem(1), evaluate=lambda model, points: model.evaluate(points[0]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        OneBatch().n_samples = 5

    def estimate(key, problem):
        return rel.estimate(key, problem)

    with pytest.raises(ValueError, match="another name"):
        protocol.register(estimate)


PARABOLA = rel.problems.get("quadratic")


@pytest.mark.thorough
def test_the_manuals_kernel_is_unbiased():
    options = {"n_runs": 300, "n_samples": 2000, "kernel": langevin}
    study = rel.replicate(KEY, rel.subset_simulation, PARABOLA.problem, **options)
    assert_mean_is(study.runs.pf, PARABOLA.reference_pf, resolution=0.03)


def test_a_kernels_calls_are_counted_and_kept_within_the_budget():
    seen = []
    problem = rel.Problem(recording(lambda u: 6 - u, seen), U)
    with quietly():
        result = rel.subset_simulation(KEY, problem, n_samples=100, max_calls=700, kernel=langevin)
    jax.effects_barrier()
    assert result.n_calls == len(seen) == 100 + 2 * 3 * 90
    assert result.status == rel.Status.MAX_CALLS


def test_a_kernel_whose_calls_cannot_be_made_or_counted_is_refused():
    def descend(key, point, spread, g):
        return jax.lax.while_loop(lambda u: g(u) > 0, lambda u: u + 1, point)

    with pytest.raises(ValueError, match="equally often"):
        rel.subset_simulation(KEY, tail_problem(2), kernel=descend)
    with pytest.raises(TypeError, match="BlackBox"):
        rel.subset_simulation(KEY, rel.Problem(rel.BlackBox(float), U), kernel=langevin)


def slightly_too_wide(key, point, spread):
    return jnp.sqrt(1 - spread**2) * point + 1.02 * spread * jax.random.normal(key, point.shape)


def unadjusted_langevin(key, point, spread, g):
    gradient = jax.grad(g)(point)
    drift = -0.1 * spread * gradient / jnp.linalg.norm(gradient)
    return jnp.sqrt(1 - spread**2) * point + drift + spread * jax.random.normal(key, point.shape)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kernel", "is_invariant"),
    [
        ("conditional", True),
        ("metropolis", True),
        (langevin, True),
        (slightly_too_wide, False),
        (unadjusted_langevin, False),
        (lambda key, point, spread: point, False),
    ],
)
def test_the_check_tells_sound_kernels_from_others(kernel, is_invariant):
    check = protocol.check_kernel(KEY, PARABOLA.problem, kernel)
    assert check.ok == is_invariant
    assert ("no drift" in str(check)) == is_invariant


@pytest.mark.thorough
@pytest.mark.parametrize(
    "g", [lambda u: 3 - u[0], lambda u: jnp.ceil(3 - u[0])], ids=["plane", "steps"]
)
def test_the_check_seldom_faults_a_sound_kernel(g):
    problem = rel.Problem(g, rel.Normal(0.0, 1.0, shape=2))
    checks = [
        protocol.check_kernel(key, problem, "conditional", n_chains=1000)
        for key in jax.random.split(KEY, 200)
    ]
    n_low = sum(not check.p_value >= 0.1 for check in checks)
    assert n_low <= stats.binom.isf(1e-4, len(checks), 0.1)
