"""The usual spellings of a table's headings and of the families."""

import re

from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import Exponential, LogNormal, Normal, Triangular, Uniform
from jaxrel.inputs.extreme_value import (
    Frechet,
    GeneralisedExtremeValue,
    GeneralisedPareto,
    Gumbel,
    GumbelMin,
    Weibull,
)
from jaxrel.inputs.gamma_beta import Beta, Gamma, StudentT
from jaxrel.inputs.sheets.cells import Cell, key_of

# Of several columns for the name or the family, the one that is spelled first here is taken.
_HEADINGS = {
    "name": "symbol, name, variable name, variable, variables, random variable, basic variable, "
    "input, input name, parameter, var, rv, quantity, label, größe, bezeichnung, nom",
    "family": "distribution, distribution type, probability distribution, dist, distr, dist type, "
    "family, law, marginal, pdf, verteilung, verteilungstyp, loi, distribución, type, typ",
    "mean": "mean, mean value, average, avg, expected value, expectation, mu, μ, mittelwert, "
    "moyenne, media",
    "std": "std, standard deviation, std dev, st dev, stdv, sd, std deviation, standard dev, "
    "sigma, σ, standardabweichung, écart type, desviación estándar",
    "cov": "cov, cv, coefficient of variation, coeff of variation, coef of variation, coeff var, "
    "coef var, variation coefficient, v, δ, variationskoeffizient, coefficient de variation",
    "variance": "variance, varianz",
    "median": "median",
    "value": "value, constant, fixed value, wert, valeur",
    "low": "low, lower, lower bound, lower limit, min, minimum, min value, lb",
    "high": "high, upper, upper bound, upper limit, max, maximum, max value, ub",
    "mode": "mode, peak, most likely",
    "loc": "loc, location, shift, offset, threshold",
    "scale": "scale",
    "concentration": "concentration, shape",
    "rate": "rate",
    "alpha": "alpha, α",
    "beta": "beta, β",
    "xi": "xi, ξ",
    "degrees_of_freedom": "degrees of freedom, dof, df",
    "log_mean": "log mean, mean log, mu ln, ln mean",
    "log_std": "log std, sd log, sigma ln, ln std",
    "quantile": "characteristic value, characteristic, quantile value, fractile value",
    "probability": "probability, fractile, quantile, percentile",
    "remark": "no, nr, number, id, index, item, unit, units, einheit, unité, note, notes, comment, "
    "comments, remark, remarks, description, source, reference, ref",
}
_FAMILIES: dict[type[Distribution] | None, str] = {
    None: "constant, const, deterministic, det, fixed, konstant, deterministisch, déterministe",
    Normal: "normal, norm, n, gauss, gaussian, normale, normalverteilung",
    LogNormal: "lognormal, lognorm, logn, ln, lognormale, lognormalverteilung",
    Uniform: "uniform, unif, u, rectangular, uniforme, gleichverteilung",
    Exponential: "exponential, exp, expon, exponentielle",
    Gumbel: "gumbel, gumbel max, gumbel maximum, gumbel largest, gumbel r, type I largest, "
    "type 1 largest, extreme value type I, extreme type I, extreme value I, EV I, EV1, EV type I",
    GumbelMin: "gumbel min, gumbel minimum, gumbel smallest, gumbel l, type I smallest, "
    "type 1 smallest",
    Weibull: "weibull, weibull min, type III smallest, type 3 smallest",
    Frechet: "fréchet, type II largest, type 2 largest",
    Gamma: "gamma",
    Beta: "beta",
    Triangular: "triangular, triangle, triang, tri",
    StudentT: "student t, student, student's t, t",
    GeneralisedExtremeValue: "generalised extreme value, generalized extreme value, gev",
    GeneralisedPareto: "generalised pareto, generalized pareto, gpd",
}
# (what it stands for, its place in the order of preference)
_ROLES = {
    key_of(spelling): (role, place)
    for role, spellings in _HEADINGS.items()
    for place, spelling in enumerate(spellings.split(", "))
}
_FAMILY_BY_KEY = {
    key_of(spelling): family
    for family, spellings in _FAMILIES.items()
    for spelling in spellings.split(", ")
}
FAMILY_NAMES = [spellings.split(",")[0] for spellings in _FAMILIES.values()]


def role_of(heading: Cell) -> tuple[str, int] | None:
    """What a column holds, and how far down the preferred spellings it is."""
    if not isinstance(heading, str):
        return None
    if role := _ROLES.get(key_of(heading)):
        return role
    # What follows is a unit or a symbol, as in "Mean [MPa]". "Mean (log)" and "Mean/nominal" are
    # other things.
    if re.search(r"\b(log|ln)\b|/\s*(nom|char|mean|spec|[xfr]_?[kn]\b)", heading, re.IGNORECASE):
        return None
    word = re.split(r"[(\[,/]| in | (?=[μµσδV]$)", heading)[0]
    return _ROLES.get(key_of(word).removesuffix("percent").removesuffix("parameter"))


def family_of(cell: Cell) -> tuple[type[Distribution] | None, bool] | None:
    """The family, or None for a constant, and whether it is truncated. None if it is unknown."""
    key = key_of(cell).replace("distribution", "")
    plain = re.sub("truncated|trunc", "", key)
    return (_FAMILY_BY_KEY[plain], plain != key) if plain in _FAMILY_BY_KEY else None


def is_known_word(cell: Cell) -> bool:
    """Whether it is a heading or a family, with nothing after it."""
    return key_of(cell) in _ROLES or family_of(cell) is not None


def mentions_correlation(cell: Cell) -> bool:
    """In any of the usual languages."""
    key = key_of(cell)
    return bool(re.search("^corr$|^rho$|(?<!un)[ck]orrela|spearman|kendall|pearson|copula", key))
