"""Functions that take their inputs by name, and limit states on a model's responses."""

import functools
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, U, assert_finds, quietly, tail
from jaxrel.model.arguments import called_at

INPUTS = {"R": rel.Normal(5.0, 0.6), "S": rel.Normal(2.0, 0.8), "k": 1.0}
POINT = {"R": 5.0, "S": 2.0, "k": 10.0}


def with_mesh(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return function(0.0, *arguments)

    return wrapper


def spreading(function):
    return functools.wraps(function)(lambda x: function(x["R"], x["S"]))


class Solver:
    def __call__(self, S, R):
        return R - S


@pytest.mark.parametrize(
    "g",
    [
        lambda S, R: R - S,
        lambda S, R, /, k=0: R - S + k - 10,
        lambda *, R: R - 2,
        lambda **x: x["R"] - x["S"],
        jax.jit(lambda S, R: R - S),
        np.vectorize(lambda S, R: R - S),
        functools.partial(lambda mesh, S, R: R - S, 0.0),
        Solver(),
        # These could always be called with the point alone.
        lambda R: R["R"] - R["S"],
        lambda x, k=3: x["R"] - x["S"] + k - 3,
        lambda *arguments: arguments[0]["R"] - 2,
        jax.jit(lambda x: x["R"] - x["S"]),
        with_mesh(lambda mesh, x: x["R"] - x["S"]),
        spreading(lambda R, S: R - S),
    ],
)
def test_a_function_gets_its_inputs_by_name_unless_it_takes_the_point(g):
    assert called_at("g", g, POINT) == 3


@pytest.mark.thorough
def test_named_arguments_in_jax_in_a_black_box_and_in_a_system():
    def margin(R, S, k):
        return k * R - S

    with ThreadPoolExecutor(2) as pool:
        box = rel.BlackBox(margin, vectorized=True, executor=pool, timeout=60)
        for g in (margin, box, rel.Series([margin, lambda x: x["R"] + 9])):
            assert rel.form(rel.Problem(g, INPUTS)).beta == pytest.approx(3, abs=1e-3)


def beam(S, k):
    return {"deflection": k * S, "stress": 2 * S}


MODES = {
    "sls": lambda deflection, limit: limit - deflection,
    "uls": lambda x: 2 * x["R"] - x["stress"],
}
RESPONSES = ["stress", "deflection"]


@pytest.mark.thorough
def test_limit_states_on_the_responses_of_a_model_in_jax():
    def beta(limit):
        return rel.form(rel.Problem(MODES["sls"], INPUTS | {"limit": limit}, model=beam)).beta

    assert beta(4.0) == pytest.approx(2.5, abs=1e-3)
    assert jax.grad(beta)(4.0) == pytest.approx(1.25, rel=1e-3)


def test_a_system_calls_its_model_once_at_a_point_and_a_new_limit_calls_it_not_at_all(tmp_path):
    calls = []
    journal = tmp_path / "calls.sqlite"
    box = rel.BlackBox(
        lambda S, k: calls.append(S) or beam(S, k), responses=RESPONSES, journal=journal
    )

    def sampled(**constants):
        system = rel.Series({"any": rel.Series(MODES), "never": lambda x: 1.0})
        problem = rel.Problem(system, INPUTS | constants, model=box)
        return rel.monte_carlo(KEY, problem, n_samples=400)

    first, second = sampled(limit=2.5), sampled(limit=3.0)
    x, responses = rel.read_journal(journal)
    assert len(calls) == 400
    np.testing.assert_array_equal(responses["stress"], 2 * x["S"])
    assert first.pf == pytest.approx(np.mean(x["S"] >= 2.5))
    assert second.pf == pytest.approx(np.mean(x["S"] >= 3.0))
    assert second.component_shares["any/sls"] == 1
    with pytest.raises(ValueError, match="the constant 'k'"):
        sampled(limit=3.0, k=2.0)


@pytest.mark.thorough
def test_a_surrogate_answers_for_a_new_limit_from_the_stored_responses(tmp_path):
    journal = shutil.copy(Path(__file__).parent / "samples" / "responses-v2.sqlite", tmp_path)
    box = rel.BlackBox(lambda S, k: 1 / 0, responses=RESPONSES, journal=journal)
    problem = rel.Problem(MODES["sls"], INPUTS | {"limit": 4.0}, model=box)
    result = rel.estimate(KEY, problem, max_calls=0, evaluations=rel.read_journal(journal))
    assert result.n_calls == 0
    assert_finds(result, tail(2.5))


def test_a_crash_of_the_model_is_nan_whatever_g_would_make_of_it():
    box = rel.BlackBox(lambda x: {"w": 1 / int(x["u"] < 1)}, responses=["w"], on_error="nan")
    problem = rel.Problem(lambda x: 1.0 if x["w"] else -1.0, {"u": U}, model=box, on_nan="fail")
    assert_finds(rel.monte_carlo(KEY, problem, n_samples=400), tail(1))


@pytest.mark.thorough
def test_a_checkpoint_notices_a_new_limit_on_the_same_black_box(tmp_path):
    box = rel.BlackBox(beam, responses=RESPONSES)

    def study(limit):
        problem = rel.Problem(lambda x: limit - x["deflection"], INPUTS, model=box)
        options = {"n_runs": 2, "n_samples": 200, "checkpoint": tmp_path / "runs.sqlite"}
        with quietly():
            return rel.replicate(KEY, rel.monte_carlo, problem, **options)

    assert study(2.5).pf == study(2.5).pf
    with pytest.raises(ValueError, match="its g holds other values"):
        study(3.0)


BOX = rel.BlackBox(beam, responses=RESPONSES)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rel.Problem(lambda R, Ss: 0, INPUTS), "g takes 'Ss'.*Did you mean 'S'"),
        (lambda: rel.Problem(rel.BlackBox(lambda a, b: 0), [U, U]), "inputs must be a dict"),
        (lambda: rel.Problem(BOX, INPUTS), "Pass it as model="),
        (lambda: rel.Problem(sum, INPUTS, model=rel.BlackBox(beam)), "must name what it returns"),
        (lambda: rel.Problem(lambda R, stres: 0, INPUTS, model=BOX), "Did you mean 'stress'"),
        (lambda: rel.Problem(sum, INPUTS | {"stress": 1}, model=BOX), "of an input and of a resp"),
        (lambda: rel.Problem(rel.BlackBox(sum), INPUTS, model=BOX), "plain functions"),
        (lambda: rel.form(rel.Problem(sum, INPUTS, model=lambda x: 1.0)), "must return a dict"),
        (lambda: rel.BlackBox(beam, responses="stress"), "list of different names"),
    ],
)
def test_misuse_is_explained(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


def test_an_error_says_so_if_a_lone_parameter_was_taken_for_its_input():
    with pytest.raises(TypeError, match=r"S is the dict of all inputs.*\(\*, S\)"):
        rel.form(rel.Problem(lambda S: 3 - S, {"S": rel.Normal(0.0, 1.0)}))
