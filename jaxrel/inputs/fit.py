"""A distribution from test data."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrel import checks, tables
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.likelihood import FAMILIES, Family, Observations
from jaxrel.inputs.predictive import predictive_law
from jaxrel.returned import Returned, assembled

_FEWEST_VALUES = 3
_TURNBULL_STEPS = 200


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Fit(Returned, tables.Tabular):
    """The distributions that `fit` fitted to one set of data, ranked by their likelihood.

    Attributes:
        names: The names of the families, from the likeliest down.
        distributions: The fitted distribution of each.
        log_likelihoods: The log-likelihood of the data under each.
    """

    names: tuple[str, ...]
    distributions: tuple[Distribution, ...]
    log_likelihoods: np.ndarray
    _data: Observations
    _places: tuple[tuple[float, float], ...]
    _made_by = "rel.fit(data)"

    @property
    def best(self) -> Distribution:
        """The likeliest distribution. It treats its fitted parameters as exact."""
        return self.distributions[0]

    @property
    def weights(self) -> np.ndarray:
        """Akaike's weights, which are each family's share of the data's support. They sum to 1."""
        ratios = np.exp(self.log_likelihoods - self.log_likelihoods.max())
        return ratios / ratios.sum()

    def __getitem__(self, family: str | type[Distribution]) -> Distribution:
        """The fitted distribution of one family, as in `fitted["Weibull"]`.

        Args:
            family: The family's name or class.
        """
        return self.distributions[self._index_of(family)]

    def predictive(self, family: str | type[Distribution] | None = None) -> Distribution:
        """The distribution of a further value, allowing for the error of the fitted parameters.

        It is wider than the fitted one. Use it as the input when there are few data.

        Args:
            family: The family's name or class. By default, the likeliest.
        """
        index = 0 if family is None else self._index_of(family)
        return predictive_law(_family_named(self.names[index]), self._data, self._places[index])

    def table(self) -> dict[str, Any]:
        """The fits as columns for `pandas.DataFrame`, with quantiles that show how tails differ."""
        low, high = quantiles_of(self, np.array([0.001, 0.999])).T
        return {
            "family": list(self.names),
            "distribution": list(self.distributions),
            "log_likelihood": self.log_likelihoods,
            "aic": 4 - 2 * self.log_likelihoods,
            "weight": self.weights,
            "quantile_0.001": low,
            "quantile_0.999": high,
        }

    def _index_of(self, family: str | type[Distribution]) -> int:
        return self.names.index(checks.one_of("family", _name_of(family), self.names))

    def _summary(self) -> tuple[str, tables.Rows]:
        rows = [("family", "weight", "log-likelihood", "0.1%", "99.9%", "parameters")]
        for name, law, log_likelihood, _, weight, low, high in zip(
            *self.table().values(), strict=True
        ):
            given = ", ".join(f"{key}={value:.4g}" for key, value in law.parameters.items())
            numbers = f"{weight:.2f}", f"{log_likelihood:.2f}", f"{low:.4g}", f"{high:.4g}"
            rows.append((name, *numbers, given))
        n_censored = len(self._data.every) - len(self._data.exact)
        censored = f", {n_censored} of them censored" if n_censored else ""
        return f"Fits to {len(self._data.every)} values{censored}", rows


def fit(
    data: ArrayLike | Sequence[float],
    *,
    right_censored: ArrayLike | Sequence[bool] | None = None,
    left_censored: ArrayLike | Sequence[bool] | None = None,
    families: Sequence[str | type[Distribution]] | None = None,
) -> Fit:
    """Fit each of several families to independent observations by maximum likelihood.

    Args:
        data: The observed values.
        right_censored: True for each value that the real one exceeds, such as the cycles of a
            fatigue test that was stopped.
        left_censored: True for each value that the real one is below, such as a detection limit.
        families: Classes or names from among `Normal`, `LogNormal`, `Gumbel`, `GumbelMin`,
            `Weibull`, `Frechet` and `Gamma`. By default all are fitted, but the lognormal and the
            last three only if the data are positive.

    Returns:
        The fits. Their `best` and `predictive()` are distributions to use as inputs.

    Examples:
        >>> import jaxrel as rel
        >>> found = rel.fit([402, 385, 419, 391, 408, 397], families=[rel.LogNormal])
        >>> print(f"{found.best.ppf(0.05):.0f} {found.predictive().ppf(0.05):.0f}")
        382 375
    """
    observations = _observations(data, right_censored, left_censored)
    is_positive = bool((observations.every > 0).all())
    if families is None:
        chosen = [family for family in FAMILIES if is_positive or not family.is_logarithmic]
    else:
        given = [families] if isinstance(families, str | type) else families
        chosen = list(map(_family_named, dict.fromkeys(map(_name_of, given))))
    if not chosen:
        raise ValueError("families must name at least one.")
    for family in chosen:
        if family.is_logarithmic and not is_positive:
            least = observations.every.min()
            raise ValueError(f"{family.kind.__name__} needs positive data; the least is {least:g}.")
    with np.errstate(all="ignore"):
        places = [family.likeliest(observations) for family in chosen]
        logs = np.array(
            [x.log_likelihood(observations, *at) for x, at in zip(chosen, places, strict=True)]
        )
    order = np.argsort(-logs, kind="stable")
    return assembled(
        Fit,
        names=tuple(chosen[i].kind.__name__ for i in order),
        distributions=tuple(chosen[i].law(*places[i]) for i in order),
        log_likelihoods=logs[order],
        _data=observations,
        _places=tuple(places[i] for i in order),
    )


def quantiles_of(found: Fit, probabilities: np.ndarray) -> np.ndarray:
    """(families, probabilities)."""
    pairs = zip(found.names, found._places, strict=True)
    return np.array([_family_named(name).quantiles(probabilities, *place) for name, place in pairs])


def plotting_positions(found: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The exact values in ascending order, and the probability below the middle of each.

    Each censored value is shared among those on its side (Turnbull; for one side, Kaplan–Meier).
    """
    exact, at_least, at_most = found._data
    x = np.concatenate([[-np.inf], np.sort(exact), [np.inf]])
    counts = np.isfinite(x).astype(float)
    firsts = np.searchsorted(x, at_least, side="right")
    lasts = np.searchsorted(x, at_most, side="left") - 1
    masses = np.full(len(x), 1 / len(x))
    for _ in range(_TURNBULL_STEPS):
        above = np.bincount(firsts, 1 / masses[::-1].cumsum()[::-1][firsts], len(x)).cumsum()
        below = np.bincount(lasts, 1 / masses.cumsum()[lasts], len(x))[::-1].cumsum()[::-1]
        masses = (counts + masses * (above + below)) / len(found._data.every)
    return x[1:-1], (masses.cumsum() - masses / 2)[1:-1]


def _name_of(family: Any) -> Any:
    return getattr(family, "__name__", family)


def _family_named(name: Any) -> Family:
    by_name = {family.kind.__name__: family for family in FAMILIES}
    return by_name[checks.one_of("each of families", name, by_name)]


def _observations(data: Any, right_censored: Any, left_censored: Any) -> Observations:
    try:
        values = np.ma.filled(np.ma.asarray(data, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"data must be numbers: {error}.") from None
    if values.ndim == 0 or values.size != max(values.shape):
        raise ValueError(f"data must be one list or column of values; got shape {values.shape}.")
    values = values.ravel()
    if not np.isfinite(values).all():
        place = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"data[{place}] is {values[place]}. Leave out the values that are missing."
        )
    is_right = _flags("right_censored", right_censored, len(values))
    is_left = _flags("left_censored", left_censored, len(values))
    if (is_right & is_left).any():
        raise ValueError("A value cannot be both right_censored and left_censored.")
    exact = values[~(is_right | is_left)]
    if len(exact) < _FEWEST_VALUES or np.ptp(exact) == 0:
        raise ValueError(
            f"A fit needs at least {_FEWEST_VALUES} values that are not censored, and not all "
            f"alike; got {exact[:5].tolist()}."
        )
    return Observations(exact, values[is_right], values[is_left])


def _flags(name: str, given: Any, size: int) -> np.ndarray:
    flags = np.zeros(size, bool) if given is None else np.ravel(given)
    if len(flags) != size or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} must hold True or False for each of the {size} values in data.")
    return flags.astype(bool)
