"""Sparse polynomial chaos expansions, after Blatman and Sudret.

Least-angle regression ranks the candidate terms. The corrected leave-one-out error then picks how
many to keep, and the degree.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.record import Record
from jaxrel.surrogates.scaling import size_of
from jaxrel.surrogates.truncation import Terms, Truncation
from jaxrel_kernels.padding import bucket, padded
from jaxrel_kernels.polynomials import orthonormal, sparse_products

# Beyond this many, terms of several variables are tried only for the variables that matter most.
_MOST_INTERACTIONS = 1500
_ROUNDING = 1e-14


class Expansion(Record):
    """A sum of products of orthonormal polynomials. Padding has coefficients of 0."""

    recurrence: np.ndarray  # (variables, degree, 2)
    variables: np.ndarray
    degrees: np.ndarray
    coefficients: np.ndarray

    def basis(self, x: Array) -> Array:
        """(terms, n) at `x` (n, variables)."""
        return sparse_products(orthonormal(x.T, self.recurrence, jnp), self.variables, self.degrees)

    def padded_to(self, n_terms: int) -> "Expansion":
        """The same function, with room for this many terms."""
        names = "variables", "degrees", "coefficients"
        return dataclasses.replace(self, **{n: padded(getattr(self, n), n_terms) for n in names})

    def __call__(self, x: Array) -> Array:
        """(n,) at `x` (n, variables), in JAX."""
        return jnp.matmul(self.coefficients, self.basis(x), precision="highest")


class Fit(NamedTuple):
    """An expansion, with what its errors are estimated from."""

    terms: Terms
    coefficients: np.ndarray
    basis: np.ndarray  # (n, terms) at the training points, not weighted
    errors: np.ndarray  # (n,): each value less its prediction from the others
    optimism: float  # errors at new points over those, since all points chose the terms
    score: float  # the corrected leave-one-out error, relative to the values' size

    def expansion(self, recurrence: np.ndarray) -> Expansion:
        """The function that was fitted."""
        return Expansion(
            recurrence=recurrence, coefficients=self.coefficients, **self.terms._asdict()
        )


def fit_sparse(
    x: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    recurrence: np.ndarray,
    truncation: Truncation,
    most_terms: int,
) -> Fit:
    """The best expansion of any degree up to the truncation's. `weights` multiply residuals."""
    table = orthonormal(x.T, recurrence, np)
    dimension = x.shape[1]
    most_terms = max(min(most_terms, len(x) // 2), 1)
    best = None
    n_worse = 0
    for degree in range(1, truncation.degree + 1):
        rule = truncation._replace(degree=degree)
        terms = rule.terms(dimension, _interacting(rule, dimension, best))
        fit = _select(terms, sparse_products(table, *terms).T, values, weights, most_terms)
        n_worse = n_worse + 1 if best is not None and fit.score > 0.98 * best.score else 0
        best = fit if best is None or fit.score < best.score else best
        # Under a hyperbolic rule, the next interaction may be two degrees away.
        if n_worse == 3 or best.score < 100 * _ROUNDING:
            break
    assert best is not None
    return best


def bootstrap(
    random: np.random.Generator,
    fit: Fit,
    values: np.ndarray,
    weights: np.ndarray,
    n_replications: int,
) -> np.ndarray:
    """(terms, replications): the coefficients of the same terms, refitted to resampled data."""
    n_points, n_terms = fit.basis.shape
    size = bucket(len(values))
    counts = random.multinomial(n_points, np.full(n_points, 1 / n_points), n_replications).T
    basis = fit.basis * weights[:, None]
    lengths = np.linalg.norm(basis, axis=0)
    residuals = weights * (values - fit.basis @ fit.coefficients)
    unit = size_of(residuals)
    tables = (
        padded((basis / lengths).T, bucket(n_terms, 32)).T,
        residuals / unit,
        counts.astype(float),
    )
    changes = np.asarray(_refitted(*(padded(table, size) for table in tables)))[:, :n_terms].T
    return fit.coefficients[:, None] + changes * (unit / lengths[:, None])


def recurrence_for(nodes: np.ndarray, masses: np.ndarray, degree: int) -> np.ndarray:
    """(variables, degree, 2), orthonormal under `masses` at `nodes` (variables, n) (Stieltjes)."""
    masses = masses / masses.sum(axis=1, keepdims=True)
    recurrence = np.zeros((len(nodes), degree, 2))
    before = 0 * nodes
    current = np.ones_like(nodes)
    for k in range(degree):
        centre = np.sum(masses * nodes * current**2, axis=1, keepdims=True)
        raised = (nodes - centre) * current - recurrence[:, k - 1, 1:] * before
        norm = np.sqrt(np.sum(masses * raised**2, axis=1, keepdims=True))
        norm = np.where(norm > 1e-12, norm, 1)  # A variable that is constant here adds nothing.
        recurrence[:, k] = np.hstack([centre, norm])
        before = current
        current = raised / norm
    return recurrence


def _interacting(rule: Truncation, dimension: int, last: Fit | None) -> list[int] | None:
    if last is None or rule.n_interactions(dimension) <= _MOST_INTERACTIONS:
        return None
    importance = np.zeros(dimension)
    shares = (last.coefficients * last.basis.std(axis=0))[:, None] ** 2 * (last.terms.degrees > 0)
    np.add.at(importance, last.terms.variables, shares)
    count = max(k for k in range(dimension + 1) if rule.n_interactions(k) <= _MOST_INTERACTIONS)
    return sorted(np.argsort(-importance, kind="stable")[:count])


def _select(
    terms: Terms, candidates: np.ndarray, values: np.ndarray, weights: np.ndarray, most_terms: int
) -> Fit:
    from scipy.linalg import solve_triangular

    unit = size_of(values * weights)
    n_points = len(values)
    weighted = candidates * weights[:, None]
    target = values * weights / unit
    order = _ranked(weighted, target, most_terms)
    q, r = np.linalg.qr(weighted[:, order])
    is_dependent = np.abs(np.diag(r)) < 1e-9 * np.linalg.norm(r, axis=0)
    q = q[:, : np.argmax(is_dependent) if is_dependent.any() else None]

    # One factorisation gives the fit and the leverages of every leading set of terms.
    projections = q.T @ target
    sizes = np.arange(1, q.shape[1] + 1)
    residuals = target[:, None] - np.cumsum(q * projections, axis=1)
    errors = residuals / np.maximum(1 - np.cumsum(q**2, axis=1), 1e-8)
    # Leaving a point out does not undo the search: the best of many terms always seems to help.
    search = sizes * np.log(candidates.shape[1] / sizes) / n_points
    correction = np.exp(search) * n_points / np.maximum(n_points - sizes, 1e-3)
    scores = (np.mean(errors**2, axis=0) + _ROUNDING) * correction
    size = int(np.argmin(scores)) + 1
    coefficients = solve_triangular(r[:size, :size], projections[:size]) * unit
    kept = order[:size]
    return Fit(
        terms.rows(kept),
        coefficients,
        candidates[:, kept],
        errors[:, size - 1] * unit / weights,
        float(np.exp(search[size - 1])),
        float(scores[size - 1]),
    )


def _ranked(candidates: np.ndarray, target: np.ndarray, most_terms: int) -> np.ndarray:
    """The constant, then the columns in the order in which least-angle regression takes them."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path

    constant = candidates[:, 0] / np.linalg.norm(candidates[:, 0])
    others = candidates[:, 1:] - np.outer(constant, constant @ candidates[:, 1:])
    others /= np.maximum(np.linalg.norm(others, axis=0), 1e-100)
    target = target - constant * (constant @ target)
    if most_terms == 1 or not np.abs(target).max() > 1e-12:
        return np.zeros(1, int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # It drops dependent columns itself.
        # The large scale keeps its absolute tolerance from ending the path early.
        path = lars_path(others, 1e6 * target, max_iter=most_terms - 1, return_path=False)
    return np.array([0, *(1 + np.array(path[1], int))])


@kept(Effort.FULL)
def _refitted(basis: Array, residuals: Array, counts: Array) -> Array:
    def solve(count: Array) -> Array:
        counted = basis.T * count[None]
        normal = jnp.matmul(counted, basis, precision="highest") + 1e-8 * jnp.eye(len(counted))
        right = jnp.matmul(counted, residuals, precision="highest")
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(normal), right)

    return jax.vmap(solve, in_axes=1)(counts)
