"""Families of two parameters as NumPy functions, and their likelihood for censored data.

Each is written in y = x or log x, with a location and the logarithm of a scale as parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import LogNormal, Normal
from jaxrel.inputs.extreme_value import Frechet, Gumbel, GumbelMin, Weibull
from jaxrel.inputs.gamma_beta import Gamma


class Observations(NamedTuple):
    """Values, and those that are known only as bounds."""

    exact: np.ndarray
    at_least: np.ndarray
    at_most: np.ndarray

    @property
    def every(self) -> np.ndarray:
        """All three kinds."""
        return np.concatenate(self)


class Family(NamedTuple):
    """`standard` names SciPy's law of (y − location)/scale. The gamma family has none."""

    kind: type[Distribution]
    is_logarithmic: bool
    standard: str | None
    parameters: Callable[[float, float], dict[str, float]]  # from the location and the scale

    def y_of(self, x: np.ndarray) -> np.ndarray:
        return np.log(x) if self.is_logarithmic else x

    def at(self, function: str, y: Any, location: Any, log_scale: Any) -> np.ndarray:
        """A method of SciPy's law of y, such as "logpdf". All arguments broadcast."""
        from scipy import stats

        if self.standard is not None:
            standard = getattr(stats, self.standard)
            return getattr(standard, function)(y, loc=location, scale=np.exp(log_scale))
        # The location is the log of the mean, and the scale the coefficient of variation.
        concentration = np.exp(-2 * log_scale)
        return getattr(stats.loggamma, function)(y, concentration, loc=location + 2 * log_scale)

    def law(self, location: float, log_scale: float) -> Distribution:
        """As an input."""
        return self.kind(**self.parameters(location, np.exp(log_scale)))

    def quantiles(self, probabilities: np.ndarray, location: float, log_scale: float) -> np.ndarray:
        """Of x, with nothing to compile."""
        y = self.at("ppf", probabilities, location, log_scale)
        return np.exp(y) if self.is_logarithmic else y

    def log_likelihood(self, data: Observations, location: Any, log_scale: Any) -> np.ndarray:
        """Of x, so that families can be compared. The parameters broadcast."""
        place = np.asarray(location)[..., None], np.asarray(log_scale)[..., None]
        total = -np.log(data.exact).sum() if self.is_logarithmic else 0.0
        for function, x in zip(("logpdf", "logsf", "logcdf"), data, strict=True):
            total = total + self.at(function, self.y_of(x), *place).sum(axis=-1)
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)

    def likeliest(self, data: Observations) -> tuple[float, float]:
        """The location and the log of the scale."""
        from scipy.optimize import minimize

        y = self.y_of(data.every)
        centre = y.mean()
        unit = y.std()

        def placed(standardised: np.ndarray) -> tuple[float, float]:
            return centre + unit * standardised[0], np.log(unit) + standardised[1]

        def cost(standardised: np.ndarray) -> float:
            return -float(self.log_likelihood(data, *placed(standardised))) / len(y)

        best = np.zeros(2)
        for step in (0.5, 0.01):  # A simplex may collapse early, so it starts again.
            simplex = best + step * np.array([[0, 0], [1, 0], [0, 1]])
            options = {"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-13, "maxiter": 1000}
            best = minimize(cost, best, method="Nelder-Mead", options=options).x
        return placed(best)


def _location_and_scale(location: float, scale: float) -> dict[str, float]:
    return {"loc": location, "scale": scale}


def _power_law(location: float, scale: float) -> dict[str, float]:
    return {"concentration": 1 / scale, "scale": np.exp(location)}


FAMILIES = (
    Family(Normal, False, "norm", lambda a, b: {"mean": a, "std": b}),
    Family(LogNormal, True, "norm", lambda a, b: {"log_mean": a, "log_std": b}),
    Family(Gumbel, False, "gumbel_r", _location_and_scale),
    Family(GumbelMin, False, "gumbel_l", _location_and_scale),
    Family(Weibull, True, "gumbel_l", _power_law),
    Family(Frechet, True, "gumbel_r", _power_law),
    Family(Gamma, True, None, lambda a, b: {"concentration": b**-2, "scale": np.exp(a) * b**2}),
)
