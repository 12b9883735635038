import atexit
import gc
import os
import shutil
import tempfile

import jax
import jaxlib
import pytest
from hypothesis import HealthCheck, settings

from jaxrel.compiling.program import forget_programs

# The tests' time is mostly compilation, which these settings shorten by a third.
# XLA aborts on a flag that it does not know, hence the version. `.ci/run` also runs without them.
if jaxlib.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_optimization_level=1",
    )
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Modules, workers and subprocesses share what they compile, for the length of one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxrel-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

os.environ.setdefault("JAXREL_CACHE", os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "own"))

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
    forget_programs()
    gc.collect()


@pytest.fixture
def on_accelerator(monkeypatch):
    """An accelerator's code and sizes. The device is still the CPU, so no program is reused."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("JAXREL_CACHE", "off")
    jax.clear_caches()
    forget_programs()
    yield
    jax.clear_caches()
    forget_programs()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
