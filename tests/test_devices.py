"""Which device work runs on, and with which of JAX's settings."""

import os
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, U, assert_finds, tail, tail_problem
from jaxrel import settings
from jaxrel.model.batched import suits_cpu
from jaxrel.model.problem import traced
from jaxrel.runtime import memory
from jaxrel.tracing import jaxprs
from jaxrel_kernels.batching import on_cpu
from known_answers import CASES, are_identical

HIGHEST = (jax.lax.Precision.HIGHEST,) * 2
MATRIX = np.eye(3, dtype=np.float32)
TRIPLE = rel.Normal(0.0, 1.0, shape=3)


@pytest.mark.thorough
def test_small_work_goes_to_the_host_and_the_rest_stays():
    script = Path(__file__).with_name("two_devices.py")
    subprocess.run(
        [sys.executable, script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )


def test_the_default_device_decides_the_platforms_settings(on_accelerator):
    assert not on_cpu()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert on_cpu()


def test_a_job_is_held_to_the_memory_of_the_device_that_it_runs_on(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 1000}

    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [Card()])
    assert memory.device_memory() == 1000
    with jax.default_device(jax.devices("cpu")[0]):
        assert memory.device_memory() > 1e8


def test_only_large_float64_work_stays_on_an_accelerator_and_none_on_a_tpu(
    on_accelerator, monkeypatch
):
    def leaves(**options):
        with settings.float64(**options):
            return on_cpu()

    assert (leaves(), leaves(is_large=True)) == (True, False)
    monkeypatch.setattr(settings, "default_device", lambda: types.SimpleNamespace(platform="tpu"))
    assert leaves(is_large=True)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["a black box that uses JAX", "active_kriging", "assis"])
def test_a_run_that_may_have_a_journal_is_the_same_beside_a_gpu(name, request, monkeypatch):
    monkeypatch.setattr("jaxrel_kernels.batching._NUMBERS_ON_CPU", 1500)  # for several blocks
    call = CASES[name].call
    without = call(KEY)
    request.getfixturevalue("on_accelerator")
    assert are_identical(call(KEY), without)


def test_only_a_large_fit_stays_on_an_accelerator(on_accelerator, monkeypatch):
    def stop(form, space):
        raise InterruptedError(on_cpu())

    monkeypatch.setattr("jaxrel.surrogates.fits.KrigingFitter", stop)
    for n_points, is_moved in ((1000, True), (1001, False)):
        x = np.linspace(0, 1, n_points)
        with pytest.raises(InterruptedError, match=str(is_moved)):
            rel.surrogates.GaussianProcess.fit(x[:, None], x)


def test_a_small_job_stays_if_jax_has_no_cpu_device(on_accelerator, monkeypatch):
    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    assert_finds(rel.subset_simulation(KEY, tail_problem(3)), tail(3))


def test_a_g_that_is_dear_or_written_for_a_gpu_alone_stays_there(on_accelerator):
    def is_moved(g):
        return suits_cpu(traced(rel.Problem(g, U)))

    table = np.zeros(10**5, np.float32)
    assert is_moved(lambda u: jax.lax.platform_dependent(u, cpu=jnp.sin, cuda=jnp.cos))
    assert not is_moved(lambda u: jax.lax.platform_dependent(u, cuda=jnp.cos))
    assert not is_moved(lambda u: jax.lax.fori_loop(0, 10_000, lambda _, x: jnp.sin(x), u))
    assert not is_moved(lambda u: jnp.asarray(table)[u.astype(int)])


def test_a_gpu_takes_the_branch_for_cuda(monkeypatch):
    card = types.SimpleNamespace(platform="gpu", client=object())
    monkeypatch.setattr(jaxprs, "default_device", lambda: card)
    monkeypatch.setattr(jaxprs, "backends", lambda: {"cpu": object(), "cuda": card.client})
    for others in ({"cpu": jnp.sin}, {"default": jnp.sin}):
        choose = jax.make_jaxpr(lambda u: jax.lax.platform_dependent(u, cuda=jnp.cos, **others))  # noqa: B023
        choice = choose(1.0).eqns[-1]
        assert "cos" in str(choice.params["branches"][jaxprs.case_for_this_platform(choice)])
        assert jaxprs.load_of(choice) == (1, 1)


def test_a_precision_that_the_user_chose_stands():
    problem = rel.Problem(lambda u: 3 - u @ jnp.ones(3), TRIPLE)
    with jax.default_matmul_precision("tensorfloat32"):
        program = str(jax.make_jaxpr(rel.monte_carlo)(KEY, problem))
    assert "Precision.HIGH," in program
    assert "HIGHEST" not in program


@jax.custom_jvp
def forward(u):
    return jnp.exp(u)


forward.defjvp(lambda x, dx: (forward(*x), MATRIX @ (forward(*x) * dx[0])))


@jax.custom_vjp
def backward(u):
    return jnp.exp(u)


backward.defvjp(lambda u: (jnp.exp(u), MATRIX @ jnp.exp(u)), lambda y, dy: (MATRIX @ (y * dy),))


def slope_through(rule):
    def log_pf(mean):
        problem = rel.Problem(lambda u: 20 - rule(u).sum(), rel.Normal(mean, 1.0, shape=3))
        return rel.monte_carlo(KEY, problem).log_pf

    return jax.grad(log_pf)(0.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rel.sorm(rel.Problem(lambda u: 20 - jax.jit(forward)(u).sum(), TRIPLE)).pf,
        lambda: slope_through(forward),
        lambda: slope_through(backward),
    ],
    ids=["second derivatives", "custom_jvp", "custom_vjp"],
)
def test_a_rule_for_the_derivative_multiplies_at_full_precision(call):
    steps = (step for _, step in jaxprs.equations(jax.make_jaxpr(call)()))
    assert {x.params["precision"] for x in steps if x.primitive.name == "dot_general"} == {HIGHEST}


@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
@pytest.mark.parametrize("way", ["plain", "timeout", "executor"])
def test_a_black_box_multiplies_at_full_precision_unless_the_user_chose(way, chosen):
    seen = set()

    def g(u):
        seen.add(jax.config.jax_default_matmul_precision)
        return 1 - u

    with ThreadPoolExecutor(2) as threads, jax.default_matmul_precision(chosen):
        options = {"plain": {}, "timeout": {"timeout": 60}, "executor": {"executor": threads}}[way]
        rel.monte_carlo(KEY, rel.Problem(rel.BlackBox(g, **options), U), n_samples=100)
    assert seen == {chosen or "highest"}
