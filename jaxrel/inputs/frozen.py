"""The parameters of a frozen `scipy.stats` distribution."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np


def parameters_in(frozen: Any) -> dict[str, Any]:
    """By name: the shapes, `loc` and, for a continuous law, `scale`. `frozen.dist` takes them."""
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    defaults = {"loc": 0.0} if hasattr(frozen.dist, "pmf") else {"loc": 0.0, "scale": 1.0}
    names = [*shapes, *defaults]
    given = defaults | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: given[name] for name in names}


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """For asking SciPy on purpose for values at which it overflows, which we then discard."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
