"""How much work to do side by side."""

import jax

# A CPU wants arrays that stay in its cache; an accelerator wants arrays that fill it.
_NUMBERS_ON_CPU, _NUMBERS_ON_ACCELERATOR = 2**17, 2**24
# Each point also drags values, flags and indices along.
_NUMBERS_IN_SMALLEST_POINT = 8


def points_at_once(dimension: int) -> int:
    """How many points to evaluate in one array operation on the default device."""
    numbers = _NUMBERS_ON_CPU if jax.default_backend() == "cpu" else _NUMBERS_ON_ACCELERATOR
    return max(numbers // max(dimension, _NUMBERS_IN_SMALLEST_POINT), 1)


def part_size(total: int, largest: int) -> int:
    """A size of at most `largest` that divides `total`, if one of over half that does.

    Otherwise, the size that leaves a small remainder. A remainder costs a second compilation.
    """
    fewest = -(-total // largest)
    counts = range(fewest, min(2 * fewest, fewest + 1000))
    return total // next((count for count in counts if total % count == 0), fewest)
