"""How much work to do side by side."""

import jax

# A CPU wants arrays that stay in its cache; an accelerator wants arrays that fill it.
_NUMBERS_IN_OPERATION = {"cpu": 2**15, "accelerator": 2**24}
_NUMBERS_IN_BATCH_OF_RUNS = {"cpu": 2**17, "accelerator": 2**26}
# Enough for a g that loops, such as a time integration, to vectorise across points.
_FEWEST_POINTS = 64


def points_at_once(dimension: int) -> int:
    """How many points to evaluate in one array operation on the default device."""
    return max(_NUMBERS_IN_OPERATION[_device_kind()] // (dimension + 1), _FEWEST_POINTS)


def numbers_in_run(n_samples: int, dimension: int) -> int:
    """Roughly what a run holds: each sample drags values, flags and indices along."""
    return n_samples * (dimension + 8)


def runs_at_once(numbers_in_each: int) -> int:
    """How many runs to `vmap` on the default device."""
    return max(_NUMBERS_IN_BATCH_OF_RUNS[_device_kind()] // numbers_in_each, 1)


def _device_kind() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "accelerator"


def part_size(total: int, largest: int) -> int:
    """A size of at most `largest` that divides `total`, if one of over half that does.

    Otherwise, the size that leaves a small remainder. A remainder costs a second compilation.
    """
    fewest = -(-total // largest)
    counts = range(fewest, min(2 * fewest, fewest + 1000))
    return total // next((count for count in counts if total % count == 0), fewest)
