"""SciPy's newer distribution objects and kernel density estimates, as frozen laws."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_PAIRS = 2**22  # of points and data, in memory at once


def is_other_scipy_law(candidate: object) -> bool:
    """Whether this is such an object or its class. SciPy must have been imported."""
    kind = candidate if isinstance(candidate, type) else type(candidate)
    if issubclass(kind, sys.modules["scipy.stats"].gaussian_kde):
        return True
    # Their base class has no public name.
    is_scipys = any(base.__module__.startswith("scipy.stats") for base in kind.__mro__)
    return is_scipys and hasattr(kind, "iccdf")


def as_frozen(law: Any) -> Any:
    """With the classic interface."""
    from scipy import stats

    if isinstance(law, type):
        raise TypeError(f"Give {law.__name__} its parameters, as in stats.Normal(mu=0, sigma=1).")
    if isinstance(law, stats.gaussian_kde):
        return _continuous(_KernelDensity(law), "gaussian_kde")
    name = type(law).__name__
    if np.ndim(law.support()) > 1:
        raise ValueError(f"{name} has array parameters. Give one distribution for each input.")
    if np.isnan(law.support()).any():
        raise ValueError(f"{law} has illegal parameters.")
    is_discrete = any("Discrete" in base.__name__ for base in type(law).__mro__)
    return (_discrete if is_discrete else _continuous)(law, name)


def _continuous(law: Any, name: str) -> Any:
    from scipy import stats

    class Adapted(stats.rv_continuous):
        _pdf = staticmethod(lambda x: np.exp(law.logpdf(x)))
        _logpdf = staticmethod(lambda x: law.logpdf(x))
        _cdf = staticmethod(lambda x: law.cdf(x))
        _sf = staticmethod(lambda x: law.ccdf(x))
        _ppf = staticmethod(lambda q: law.icdf(q))
        _isf = staticmethod(lambda q: law.iccdf(q))
        _stats = staticmethod(lambda: (law.mean(), law.variance(), None, None))

    low, high = law.support()
    return Adapted(a=low, b=high, name=name)()


def _discrete(law: Any, name: str) -> Any:
    from scipy import stats

    class Adapted(stats.rv_discrete):
        _pmf = staticmethod(lambda k: law.pmf(k))
        _logpmf = staticmethod(lambda k: law.logpmf(k))
        _ppf = staticmethod(lambda q: law.icdf(q))
        _stats = staticmethod(lambda: (law.mean(), law.variance(), None, None))

    low, high = law.support()
    return Adapted(a=low, b=high, name=name)()


class _KernelDensity:
    """A `gaussian_kde` with the methods of the newer objects."""

    def __init__(self, estimate: Any) -> None:
        if estimate.d != 1:
            raise ValueError(
                f"A gaussian_kde must be of one variable; this one has {estimate.d}. Give one for "
                "each input, and a copula."
            )
        self._data = np.asarray(estimate.dataset[0], np.float64)
        self._weights = np.asarray(estimate.weights, np.float64)
        self._width = float(np.sqrt(estimate.covariance[0, 0]))

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def mean(self) -> float:
        return float(self._weights @ self._data)

    def variance(self) -> float:
        return float(self._weights @ (self._data - self.mean()) ** 2 + self._width**2)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        def of_kernels(z: np.ndarray) -> np.ndarray:
            nearest = np.min(z**2, axis=1, keepdims=True)
            return np.log(np.exp((nearest - z**2) / 2) @ self._weights) - nearest[:, 0] / 2

        return self._at(x, of_kernels) - np.log(self._width * np.sqrt(2 * np.pi))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._tail(x, 1)

    def ccdf(self, x: np.ndarray) -> np.ndarray:
        return self._tail(x, -1)

    def icdf(self, q: np.ndarray) -> np.ndarray:
        return self._quantile(q, 1)

    def iccdf(self, q: np.ndarray) -> np.ndarray:
        return self._quantile(q, -1)

    def _tail(self, x: np.ndarray, side: int) -> np.ndarray:
        from scipy.special import ndtr

        return self._at(x, lambda z: ndtr(side * z) @ self._weights)

    def _quantile(self, q: np.ndarray, side: int) -> np.ndarray:
        """From a table of the tail's logarithm, which is smooth within a bandwidth."""
        from scipy.interpolate import PchipInterpolator

        cells = np.unique(np.round(self._data / self._width))
        near = np.unique(cells[:, None] + np.arange(-9, 9)).ravel()
        nodes = (self._width * (near[:, None] + np.arange(16) / 16).ravel())[::side]
        logs, firsts = np.unique(np.log(self._tail(nodes, side)), return_index=True)
        return PchipInterpolator(logs, nodes[firsts])(np.log(q))

    def _at(self, x: np.ndarray, of_kernels: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        points = np.ravel(x)
        parts = np.array_split(points, 1 + len(points) * len(self._data) // _MOST_PAIRS)
        values = [of_kernels((part[:, None] - self._data) / self._width) for part in parts]
        return np.concatenate(values).reshape(np.shape(x))
