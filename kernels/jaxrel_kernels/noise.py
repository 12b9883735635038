"""Random numbers from Threefry-2x32-20, unrolled so that it vectorises on a CPU.

The generator is that of Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as
1, 2, 3", and the one behind JAX's default keys.

A stream is two uint32 key words. As in that paper, streams whose keys merely count up are
independent. So a user's key is scrambled once, and sub-streams then cost one addition.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxrel_kernels.batching import on_cpu
from jaxrel_kernels.fusion import computed_once

_IMPLEMENTATION = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# The second counter word keeps the uses of one key apart, from each other and from jax.random.
_STREAM, _NORMALS, _UNIFORMS = (np.uint32(0xFFFFFFFF - use) for use in range(3))


@jax.jit
def threefry(key_words: Array, first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
    """Encrypt the counters (`first`, `second`) under two key words. All are uint32."""
    schedule = (key_words[0], key_words[1], key_words[0] ^ key_words[1] ^ _PARITY)
    left, right = jnp.broadcast_arrays(schedule[0] + first, schedule[1] + second)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = lax.add(left, right)
            rotated = lax.bitwise_or(
                lax.shift_left(right, np.uint32(bits)),
                lax.shift_right_logical(right, np.uint32(32 - bits)),
            )
            right = lax.bitwise_xor(rotated, left)
        left = lax.add(left, schedule[group % 3])
        right = lax.add(lax.add(right, schedule[(group + 1) % 3]), np.uint32(group))
    return left, right


def stream_of(key: Array) -> Array:
    """The stream of any JAX key, typed or raw."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if jax.random.key_impl(key) != _IMPLEMENTATION:
        return jax.random.bits(key, (2,), jnp.uint32)
    return threefry(jax.random.key_data(key), lax.iota(jnp.uint32, 2), _STREAM)[0]


def substream(stream: Array, index: ArrayLike, word: int) -> Array:
    """Sub-stream `index`. An outer loop counts in `word` 0, and a loop inside it in `word` 1."""
    return stream + jnp.asarray(index).astype(jnp.uint32) * np.eye(2, dtype=np.uint32)[word]


def key_of(stream: Array) -> Array:
    """A JAX key, for code that draws its own numbers."""
    return jax.random.wrap_key_data(stream, impl=_IMPLEMENTATION)


def words_of(key: Array) -> Array:
    """The stream behind a key that `key_of` made."""
    return jax.random.key_data(key)


def uniform(stream: Array, shape: tuple[int, ...]) -> Array:
    """Float32 uniforms on (0, 1) with 23 bits: for decisions, not for tails."""
    counter = lax.iota(jnp.uint32, math.prod(shape))
    word, _ = threefry(stream, counter, _UNIFORMS)
    return ((_as_float(word >> 9) + 0.5) * 2.0**-23).reshape(shape)


@partial(jax.jit, static_argnums=(1, 2))
def standard_normal(stream: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """A matrix of standard normals. They reach 7.5σ and have float32's resolution in any dtype."""
    n_rows, n_columns = shape
    if not on_cpu():
        # Neighbours share a block, which a thread that holds both works out once. Nothing is
        # rearranged, so XLA draws the numbers inside the kernel that uses them. The stream says
        # which of the two comes first, or XLA would keep that in memory for all draws to read.
        place = lax.iota(jnp.uint32, n_rows * n_columns).reshape(shape)
        first, second = box_muller(*threefry(stream, place // 2, _NORMALS))
        return jnp.where((place + stream[0]) % 2 == 0, first, second).astype(dtype)
    half = (n_rows + 1) // 2

    def draw_pairs() -> Array:
        counter = lax.iota(jnp.uint32, half * n_columns)
        # A CPU fusion has one output; a complex one carries both normals of a block.
        return lax.complex(*box_muller(*threefry(stream, counter, _NORMALS)))

    def separate() -> Array:
        pairs = computed_once(draw_pairs)[None]
        return jnp.where(np.array([[True], [False]]), pairs.real, pairs.imag).astype(dtype)

    return computed_once(separate).reshape(2 * half, n_columns)[:n_rows]


def box_muller(first: Array, second: Array) -> tuple[Array, Array]:
    """Two float32 normals from two words: 40 bits give the radius and 24 the angle."""
    fine_bits = ((first & 0xFFFF) << 8) | (second & 0xFF)
    tail = _as_float(first >> 16) * 2.0**-16 + (_as_float(fine_bits) + 0.5) * 2.0**-40
    radius = jnp.sqrt(-jnp.log(jnp.minimum(tail, 1 - 2.0**-24)))

    # Within ±π/4, short Taylor series are exact to float32; two more bits pick the quadrant.
    angle = (_as_float(second >> 10) + (0.5 - 2**21)) * (math.pi / 2 * 2.0**-22)
    square = angle * angle
    sine = angle * (
        1 + square * (-1 / 6 + square * (1 / 120 + square * (square / 362880 - 1 / 5040)))
    )
    cosine = 1 + square * (-1 / 2 + square * (1 / 24 + square * (square / 40320 - 1 / 720)))
    # Turning by π/4 also supplies the radius's missing factor of √2.
    x = radius * (cosine - sine)
    y = radius * (cosine + sine)
    return jnp.where(second & 0x100, x, -x), jnp.where(second & 0x200, y, -y)


def _as_float(small_word: Array) -> Array:
    # Signed conversion is one vector instruction on every CPU; unsigned is not.
    return small_word.astype(jnp.int32).astype(jnp.float32)
