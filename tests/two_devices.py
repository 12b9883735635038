"""A machine with a GPU, played by two CPU devices. test_devices.py runs it in a new process."""

import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from helpers import KEY, U, assert_finds, tail
from jaxrel import settings
from jaxrel.compiling.executable import Executable
from jaxrel.mcmc.sharded import run_on_workers
from jaxrel.runtime import compiled, small_jobs
from jaxrel_kernels.batching import default_device

os.environ["JAXREL_CACHE"] = "off"
CARD, HOST = jax.devices()
jax.default_backend = lambda: "gpu"
settings.cpu_device = lambda: HOST

compiled_for = set()
compile_piece = Executable.of


def noted(*arguments):
    compiled_for.add(default_device())
    return compile_piece(*arguments)


Executable.of = noted


def devices_of(call, *arguments, **options):
    compiled_for.clear()
    result = call(*arguments, **options)
    assert_finds(result, tail(3))
    return set(compiled_for), result


# The key and g's array are on the card, where JAX puts any new one.
weights = jnp.full(4, 0.5)
light = rel.Problem(lambda u: 3 - weights @ u, rel.Normal(0.0, 1.0, shape=4))
used, small = devices_of(rel.subset_simulation, KEY, light)
assert used == small.log_pf.devices() == {HOST}
assert (small.log_pf + jax.device_put(0.0, CARD)).devices() == {CARD}
assert small.alphas is not None

assert rel.update(KEY, light, lambda u: -(u[0] ** 2)).log_pf.devices() == {HOST}
timed = rel.Problem(lambda u, t: 4 - t - u, {"u": U, "t": 0.0})
assert rel.time_variant(KEY, timed, times=[0.5, 1]).log_pf.devices() == {HOST}

small_jobs._MOST_CALLS_IN_PIECES = 1000
assert devices_of(rel.subset_simulation, KEY, light, n_samples=5000)[0] == {HOST}

large = rel.importance_sampling(KEY, light, start=small, target_cov=0.0019)
assert large.log_pf.devices() == {CARD}
assert_finds(large, tail(3))
assert rel.subset_simulation(jax.device_put(KEY, CARD), light).log_pf.devices() == {CARD}

# Each device takes its blocks of chains.
with mock.patch("jaxrel_kernels.batching._NUMBERS_ON_ACCELERATOR", 2**16):
    with mock.patch("jaxrel.methods.subset_simulation.run_on_workers", wraps=run_on_workers) as spy:
        assert_finds(rel.subset_simulation(KEY, light, n_samples=600_000), tail(3))
    assert spy.called

seen, loops_on = set(), set()
conclusion = compiled.conclusion


def noted_conclusion(channel, method, problem, state):
    loops_on.update(*(leaf.devices() for leaf in jax.tree.leaves(state)))
    return conclusion(channel, method, problem, state)


compiled.conclusion = noted_conclusion


def box(u):
    seen.update(jnp.zeros(1).devices())
    return 3 - np.asarray(u)


black = rel.Problem(rel.BlackBox(box, vectorized=True), U)
for key in (KEY, jax.device_put(KEY, CARD)):
    assert devices_of(rel.subset_simulation, key, black)[0] <= {HOST}
assert loops_on == {HOST}
for problem in (black, light):
    assert devices_of(rel.active_kriging, KEY, problem, n_samples=1000)[0] == {HOST}
assert seen == {CARD}
