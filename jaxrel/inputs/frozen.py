"""The parameters of a frozen `scipy.stats` distribution."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike


class FrozenLaw(Protocol):
    """What is used of a frozen `scipy.stats` distribution, whose class has no public name."""

    dist: Any  # its family
    args: tuple[float, ...]
    kwds: dict[str, float]

    def support(self) -> tuple[float, float]: ...
    def cdf(self, x: ArrayLike, /) -> np.ndarray: ...
    def sf(self, x: ArrayLike, /) -> np.ndarray: ...
    def ppf(self, q: ArrayLike, /) -> np.ndarray: ...
    def isf(self, q: ArrayLike, /) -> np.ndarray: ...
    def pdf(self, x: ArrayLike, /) -> np.ndarray: ...
    def logpdf(self, x: ArrayLike, /) -> np.ndarray: ...
    def pmf(self, x: ArrayLike, /) -> np.ndarray: ...
    def logpmf(self, x: ArrayLike, /) -> np.ndarray: ...


def parameters_in(frozen: FrozenLaw) -> dict[str, float]:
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
