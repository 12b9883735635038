"""NumPy must compute what XLA does, but for rounding."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxrel as rel
from jaxrel.compiling import pieces
from jaxrel.compiling.interpreter import rules
from jaxrel.compiling.interpreter.translation import Translation
from jaxrel.compiling.program import forget_programs
from jaxrel.tracing import jaxprs
from jaxrel_kernels import fusion, noise, selection

AWKWARD_FLOATS = [0.0, -0.0, 0.5, -2.5, 1.0, 3e9, -3e9, 1e30, np.inf, -np.inf, np.nan]
AWKWARD_INTEGERS = [0, -1, 31, 32, 33, 2**31 - 1, -(2**31)]


def translated(function, *arguments):
    """As a routine that has been on disk, and the equations that were left to XLA."""
    jaxpr = jax.make_jaxpr(jax.jit(function))(*arguments)
    translation = Translation(len(arguments), executables=[])
    routine = translation.finished(translation.inlined(jaxpr, range(len(arguments))))
    if not translation.executables:
        routine = pickle.loads(pickle.dumps(routine))
    return routine, translation.executables


def assert_same(found, expected, tolerance):
    for ours, theirs in zip(found, jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind in "fc":
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
        else:
            np.testing.assert_array_equal(ours, theirs)


def drawn(random, kind, shape):
    """f: floats with awkward ones, n: normal numbers, i: such integers, k: indices, b: flags."""
    if kind == "b":
        return np.asarray(random.random(shape) < 0.5)
    if kind == "k":
        return np.asarray(random.integers(-7, 8, shape), np.int32)
    if kind == "i":
        plain = random.integers(-40, 40, shape)
        return np.where(random.random(shape) < 0.3, random.choice(AWKWARD_INTEGERS, shape), plain)
    plain = np.asarray(random.standard_normal(shape))
    share = 0.3 if kind == "f" else 0
    return np.where(random.random(shape) < share, random.choice(AWKWARD_FLOATS, shape), plain)


def unsigned(x):
    return lax.bitcast_convert_type(x, jnp.uint32)


def each(*functions):
    return lambda *arguments: [function(*arguments) for function in functions]


def in_each_mode(function):
    return lambda *arguments: [function(*arguments, mode) for mode in ("fill", "clip")]


def bounded_loop(x, limit):
    return lax.while_loop(
        lambda c: c[0] < limit, lambda c: (c[0] + 1, c[1] / 2 + x), (limit * 0, x)
    )


def tame_sum(x, axis):
    """What is left after huge terms cancel depends on their order, which XLA does not promise."""
    return jnp.where(jnp.isinf(x), x, x.clip(-9, 9)).sum(axis)


def solves(a, b):
    matrix = a / 4 + 3 * jnp.eye(4)
    return [
        lax.linalg.triangular_solve(matrix, b, left_side=True, lower=lower, transpose_a=transposed)
        for lower in (False, True)
        for transposed in (False, True)
    ]


CASES = {
    "arithmetic": (each(lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min), "f:3,4 f:3,4"),
    "comparisons": (each(lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge), "f:9 f:9"),
    "scalars": (each(lax.add, lax.div, lax.rem, lax.max, lax.lt), "f: f:"),
    "elementary": (
        each(lax.exp, lax.expm1, lax.log, lax.log1p, lax.sqrt, lax.rsqrt, lax.tanh, lax.square),
        "f:9",
    ),
    "smooth": (each(lax.sin, lax.cos, lambda x: lax.tan(x / 4), lax.erf, lax.erfc), "n:9"),
    "special": (
        lambda x: [lax.lgamma(0.1 + x**2), lax.digamma(0.1 + x**2), lax.erf_inv(jnp.sin(x) / 2)],
        "n:5",
    ),
    "rounding": (
        each(lax.floor, lax.ceil, lax.round, jnp.round, lax.sign, lax.abs, lax.neg, lax.is_finite),
        "f:20",
    ),
    "neighbours": (
        lambda x, y: unsigned(lax.nextafter(*(z.astype("f4") for z in (x, y)))),
        "n:5 n:5",
    ),
    "powers": (lambda x, y: [x**n for n in (-3, 0, 1, 2, 5)] + [lax.pow(x * x, y / 4)], "n:6 n:6"),
    "clamp": (lambda x, y: lax.clamp(y, x, y + 1), "f:8 n:"),
    "integers": (
        each(lax.add, lax.mul, lax.div, lax.rem, lax.max, lax.bitwise_and, lax.bitwise_xor),
        "i:20 i:20",
    ),
    "integer scalars": (each(lax.mul, lax.div, lax.rem, lax.shift_right_logical), "i: i:"),
    "shifts": (
        lambda x, y: [
            shift(as_type(x), as_type(y))
            for shift in (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)
            for as_type in (unsigned, lambda z: z)
        ],
        "i:20 i:20",
    ),
    "bits": (lambda x, y: [lax.population_count(x), ~x, ~y, y | (x > 0)], "i:9 b:9"),
    "conversions": (
        lambda x, y: [z.astype(to) for z in (x, y) for to in ("i4", "u4", "i1", "?", "f4")],
        "f:20 i:20",
    ),
    "choices": (
        lambda x, y, z: [
            jnp.where(y, x, 1),
            jnp.where(z > 0, x, -x),
            lax.select_n(z % 3, x, -x, 2 * x),
        ],
        "f:5 b:5 k:",
    ),
    "pairs": (lambda x, y: [(z := lax.complex(x, y)[None]).real, z.imag], "f:4 f:4"),
    "shapes": (
        lambda x: [
            *(x.T, x.reshape(6, 4), x[::-1, 1:, ::2], x[1, 2, 3], jnp.tile(x, (2, 1, 2))),
            *(jnp.broadcast_to(x[:, :1], (5, 2, 3, 4)), jnp.concatenate([x, x], 1)),
            *(jnp.stack([x, -x]), jnp.stack([x, -x], 2), *jnp.split(x, [1, 3], 2)),
            lax.pad(x, x[0, 0, 0], [(1, 0, 0), (0, 2, 1), (1, 1, 2)]),
            x + lax.broadcasted_iota(x.dtype, x.shape, 1),
        ],
        "f:2,3,4",
    ),
    "reductions": (
        lambda x, y: [
            reduce(z, axis=axis)
            for z in (x, y)
            for reduce in (tame_sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all)
            for axis in (0, 1, None)
        ],
        "f:3,5 k:3,5",
    ),
    "no numbers": (lambda x: [x[:0].sum(), (x[:0] > 0).all(), x[:, :0].sum(axis=1)], "n:3,2"),
    "several sums": (lambda x, y: fusion.sums(x, y), "n:2,7 b:2,7"),
    "running": (lambda x: [jnp.cumsum(x, 1), lax.cummax(x), lax.cummin(x), x.prod(0)], "n:3,6"),
    "sorting": (
        lambda x, y: [
            jnp.sort(x, 0),
            jnp.argsort(x),
            lax.sort((y, x), num_keys=2),
            lax.top_k(x, 3),
        ],
        "f:3,7 k:3,7",
    ),
    "searching": (
        lambda x, y: [jnp.searchsorted(jnp.sort(x), y, side) for side in ("left", "right")],
        "f:9 f:5",
    ),
    "products": (
        lambda x, y: [
            *(jnp.einsum(f"abc,cad->{out}", x, y) for out in ("bd", "abd", "cadb")),
            x[0, 0] @ y[:, 0, 0],
        ],
        "n:2,3,4 n:4,2,5",
    ),
    "substitution": (solves, "n:4,4 n:4,2"),
    "windows": (
        lambda x, i: [
            lax.dynamic_slice(x, (i, 1 - i), (2, 3)),
            lax.dynamic_update_slice(x, -x[:2, :2], (i, i)),
            jax.vmap(lambda row: lax.dynamic_slice_in_dim(row, i, 2))(x),
        ],
        "n:4,5 k:",
    ),
    "gathers": (
        in_each_mode(
            lambda x, i, mode: [
                x.at[index].get(mode=mode)
                for index in (i, (..., i), (i, i[::-1]), (i, slice(None), i), (slice(None), i[0]))
            ]
        ),
        "n:4,3,5 k:2,3",
    ),
    "batched gathers": (
        in_each_mode(
            lambda x, i, mode: [
                jnp.take_along_axis(x, i, 1, mode),
                jax.vmap(lambda row, own: row.at[own].get(mode=mode))(x, i),
            ]
        ),
        "n:3,5 k:3,4",
    ),
    "scatters": (
        in_each_mode(
            lambda x, i, y, mode: [
                x.at[i].add(y, mode=mode),
                x.at[:, i].max(y[:, :4].T, mode=mode),
                x.at[i, i[::-1]].multiply(y[:, 0], mode=mode),
                x.at[i].min(y, mode=mode),
                x.at[i[0]].set(y[0], mode=mode),
                x.at[i, 2].set(7, mode=mode),
                jax.vmap(lambda row, own: row.at[own].add(1, mode=mode))(x[:3], i),
            ]
        ),
        "n:4,5 k:3 n:3,5",
    ),
    "loops": (
        lambda x, i: [
            bounded_loop(x, i),
            lax.scan(lambda c, row: (c / 2 + row, c.sum()), x[0], x),
            lax.scan(lambda c, row: (c / 2 + row, c), x[0], x, reverse=True),
            lax.switch(i, [jnp.sin, jnp.abs, lambda z: z * x], x),
        ],
        "n:3,2 k:",
    ),
    "noise": (
        lambda x: [
            noise.standard_normal(unsigned(x), (5, 3), jnp.float32),
            noise.uniform(noise.words_of(noise.key_of(unsigned(x))), (4,)),
        ],
        "i:2",
    ),
    "selection": (
        lambda x, y: [
            selection.kth_smallest(x, 7),
            selection.positions_of_true(y | (x > -2), jnp.arange(5, dtype=jnp.int32)),
        ],
        "n:100 b:100",
    ),
}
LEFT_TO_XLA = {
    "no rule": (lambda x, y: lax.atan2(x, y) + jnp.linalg.eigvalsh(x @ x.T)[None], "n:3,3 n:3,3"),
    "half precision": (lambda x: x.astype(jnp.bfloat16).astype(x.dtype) + 1, "n:4"),
    "keys": (lambda x: jax.random.uniform(jax.random.split(noise.key_of(unsigned(x)))[1]), "i:2"),
    "wide windows": (
        jax.vmap(lambda x, i: lax.dynamic_slice_in_dim(x, i, 2)),
        "n:3,5 k:3",
    ),
    "a function at indices": (lambda x, i: x.at[i].apply(jnp.exp), "n:5 k:"),
    "loops of unequal length": (jax.vmap(bounded_loop), "n:3,2 k:3"),
    "a reduction of its own": (lambda x: lax.reduce(x, -np.inf, jnp.logaddexp, (0,)), "n:5"),
}


def arguments_for(types, seed):
    random = np.random.default_rng(seed)
    arguments = []
    for kind, _, sizes in (each.partition(":") for each in types.split()):
        values = drawn(random, kind, tuple(int(size) for size in sizes.split(",") if size))
        arguments.append(values.astype(np.int32 if kind == "i" else jnp.result_type(values)))
    return arguments


@pytest.mark.parametrize("is_float64", [False, True])
@pytest.mark.parametrize("name", [*CASES, *LEFT_TO_XLA])
def test_a_routine_computes_what_xla_does(name, is_float64):
    function, types = (CASES | LEFT_TO_XLA)[name]
    with jax.enable_x64(is_float64), jax.numpy_dtype_promotion("standard"):
        routine, left_to_xla = translated(function, *arguments_for(types, 0))
        # JAX 0.12 keeps `searchsorted` whole, as a primitive whose insides are not public.
        is_opaque = "SearchSorted[" in str(jax.make_jaxpr(function)(*arguments_for(types, 0)))
        assert bool(left_to_xla) == (name in LEFT_TO_XLA or is_opaque)
        compiled = jax.jit(function)

        @settings(max_examples=25, deadline=None, derandomize=True, database=None)
        @given(st.integers(0, 2**32))
        def check(seed):
            arguments = arguments_for(types, seed)
            for argument in arguments:
                argument.flags.writeable = False
            with np.errstate(all="ignore"):
                found = routine(*arguments)
            is_single = not is_float64 or name == "noise"
            assert_same(found, compiled(*arguments), 2e-5 if is_single else 1e-12)

        check()


@pytest.mark.parametrize("method", ["estimate", "sis", "sorm", "line_sampling"])
def test_every_call_in_a_run_gives_the_type_that_jax_announced(method, monkeypatch):
    function_for = rules.function_for
    n_calls = 0

    def checked_function_for(equation):
        if (function := function_for(equation)) is None:
            return None

        def checked(*arguments):
            nonlocal n_calls
            n_calls += 1
            found = function(*arguments)
            results = found if equation.primitive.multiple_results else [found]
            for result, variable in zip(results, equation.outvars, strict=True):
                assert (result.shape, result.dtype) == (variable.aval.shape, variable.aval.dtype)
            return found

        return checked

    monkeypatch.setenv("JAXREL_CACHE", "off")
    monkeypatch.setattr(rules, "function_for", checked_function_for)
    forget_programs()
    benchmark = rel.problems.get("short_column")
    try:
        keys = [] if method == "sorm" else [jax.random.key(0)]
        result = getattr(rel, method)(*keys, benchmark.problem)
    finally:
        forget_programs()
    assert n_calls > 1000
    assert result.pf == pytest.approx(benchmark.reference_pf, rel=0.5)


def test_only_a_piece_with_much_work_is_compiled():
    def effort(function, size, n_runs=1):
        jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size, size), jnp.float32))
        return pieces.effort_for([jaxprs.load_of(equation) for equation in jaxpr.eqns], n_runs)

    def many_steps(x):
        return lax.fori_loop(0, 10**5, lambda _, y: jnp.sin(y), x)

    assert effort(jnp.sin, 100) is None
    assert effort(jnp.sin, 10_000) is not None
    assert effort(jnp.sin, 1000) is None
    assert effort(jnp.sin, 1000, n_runs=50) is not None
    assert effort(many_steps, 1) is not None
