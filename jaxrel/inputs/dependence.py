"""A problem's `correlation=` or `copula=`: checked, tied to its inputs, and made into a map."""

import dataclasses
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.checks import is_traced
from jaxrel.compiling.program import kept
from jaxrel.inputs import nataf
from jaxrel.inputs.copulas import Coupling, GaussianCopula, StudentTCopula
from jaxrel.inputs.distribution import Distribution, has_atoms
from jaxrel.inputs.elementary import Normal
from jaxrel.inputs.labels import in_order_of, matrix_labels
from jaxrel.inputs.parameters import as_float
from jaxrel.settings import float64


class Scalar(NamedTuple):
    """One random scalar that can be correlated."""

    label: Hashable  # what a pair calls it
    coordinate: int
    own_label: Hashable = None  # what it is called in the Series of its parameters


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dependence:
    """Correlations as given, between pairs of `members`, which are coordinates."""

    correlations: Any  # (pairs,)
    freedom: Any
    is_pearson: bool = dataclasses.field(metadata={"static": True})
    members: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    # Positions among the members; None for all pairs, row by row below the diagonal.
    pairs: tuple[tuple[int, int], ...] | None = dataclasses.field(metadata={"static": True})
    rank: str | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def parse(cls, correlation: object, copula: object, scalars: list[Scalar]) -> Self | None:
        """Check all that does not depend on the marginals."""
        if correlation is not None and copula is not None:
            raise TypeError("Give correlation= or copula=, not both.")
        if copula is not None and not isinstance(copula, GaussianCopula | StudentTCopula):
            raise TypeError(f"copula must be a GaussianCopula or a StudentTCopula; got {copula!r}.")
        spec = correlation if copula is None else copula.correlation
        if spec is None or (isinstance(spec, Mapping) and not spec):
            return None
        values, members, pairs = (_from_pairs if isinstance(spec, Mapping) else _from_matrix)(
            spec, scalars
        )
        if not is_traced(values) and not np.all(np.abs(values) < 1):
            raise ValueError(
                "correlation must lie strictly between -1 and 1; "
                f"got {values[~(np.abs(values) < 1)][0]}. "
                "For perfect dependence, use one input and derive the other inside g."
            )
        freedom = (
            _as_numbers(copula.degrees_of_freedom) if isinstance(copula, StudentTCopula) else None
        )
        return cls(values, freedom, copula is None, members, pairs, getattr(copula, "rank", None))

    def as_written(self, scalars: list[Scalar]) -> dict[str, Any]:
        """As a keyword argument of `Problem`, with a dict of pairs."""
        labels = {scalar.coordinate: scalar.label for scalar in scalars}
        members = [labels[member] for member in self.members]
        entries = zip(*self.positions(), self.correlations, strict=True)
        pairs: Any = {(members[column], members[row]): value for row, column, value in entries}
        rank: Any = self.rank
        if self.is_pearson:
            return {"correlation": pairs}
        if self.freedom is None:
            return {"copula": GaussianCopula(pairs, rank=rank)}
        return {"copula": StudentTCopula(pairs, self.freedom, rank=rank)}

    def ties(self, coordinate: int) -> bool:
        """Whether this coordinate depends on any other, or may."""
        if coordinate not in self.members:
            return False
        in_pair = np.any(np.array(self.positions()) == self.members.index(coordinate), axis=0)
        if self.freedom is not None or is_traced(self.correlations):
            return True
        return bool(np.any(np.asarray(self.correlations)[in_pair]))

    def coupling(self, marginals: dict[int, Distribution]) -> Coupling:
        """The map, given the distributions by their first coordinates. NaN if there is none."""
        return Coupling(jnp.linalg.cholesky(self._matrix(marginals)), self.freedom, self.members)

    def known_coupling(self, marginals: dict[int, Distribution]) -> Coupling:
        """The same from known values, by the program that `require_attainable` has compiled."""
        matrix = self._known_matrix(marginals).astype(jnp.result_type(float))
        try:
            factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            factor = np.full_like(matrix, np.nan)
        return Coupling(factor, self.freedom, self.members)

    def _known_matrix(self, marginals: dict[int, Distribution]) -> np.ndarray:
        with float64():
            return np.asarray(_gaussian_matrix(self, self._involved(marginals)))

    def require_attainable(self, marginals: dict[int, Distribution], scalars: list[Scalar]) -> None:
        """Raise, with the cause, unless some joint distribution has these correlations."""
        labels = {scalar.coordinate: scalar.label for scalar in scalars}
        matrix = self._known_matrix(marginals)
        with float64():
            if self._needs_solving(marginals):
                self._require_each_pair(matrix, marginals, labels)
            if self.rank:
                self._require_no_ties(marginals, labels)
        if (smallest := np.linalg.eigvalsh(matrix)[0]) <= 1e-12:
            origin = "after the Nataf adjustment for these marginals, " if self.is_pearson else ""
            raise ValueError(
                f"The correlations are not attainable together: {origin}the copula's matrix is not "
                f"positive definite (its smallest eigenvalue is {smallest:.3g}). Weaken some of "
                "them; pairs that are left out count as 0."
            )

    def _require_no_ties(
        self, marginals: dict[int, Distribution], labels: dict[int, Hashable]
    ) -> None:
        for start, marginal in self._involved(marginals).items():
            own = range(start, start + math.prod(marginal.shape))
            if has_atoms(marginal) and any(map(self.ties, own)):
                raise ValueError(
                    f"{labels[start]!r} takes some values again and again, and such ties change a "
                    "rank correlation. Give Pearson's as correlation=, or leave out rank=."
                )

    def _require_each_pair(
        self, matrix: np.ndarray, marginals: dict[int, Distribution], labels: dict[int, Hashable]
    ) -> None:
        rows, columns = self.positions()
        stds = {
            start + offset: std
            for start, marginal in self._involved(marginals).items()
            for offset, std in enumerate(np.ravel(marginal.std))
        }
        for pair in np.flatnonzero(self.correlations):
            first, second = (self.members[position[pair]] for position in (columns, rows))
            for member in (first, second):
                if not 0 < stds[member] < math.inf:
                    raise ValueError(
                        f"{labels[member]!r} has no finite, positive variance, so it has no "
                        "Pearson correlation. Use copula= instead."
                    )
            if np.isnan(matrix[rows[pair], columns[pair]]):
                products = self._products(marginals)[:, [pair, pair]]
                low, high = nataf.pearson(products, jnp.array([-1.0, 1.0]))
                raise ValueError(
                    f"A correlation of {self.correlations[pair]} between {labels[first]!r} and "
                    f"{labels[second]!r} is not attainable: their distributions allow only "
                    f"{low:.5f} to {high:.5f}."
                )

    def _matrix(self, marginals: dict[int, Distribution]) -> Array:
        values = as_float(self.correlations)
        if self.rank == "spearman":
            values = 2 * jnp.sin(math.pi / 6 * values)
        elif self.rank == "kendall":
            values = jnp.sin(math.pi / 2 * values)
        if self._needs_solving(marginals):
            # An uncorrelated pair needs no variance, so it may have no coefficients.
            products = jnp.nan_to_num(self._products(marginals))
            solved = nataf.gaussian_correlation(products, values)
            # Exactly 0 for 0, yet with its derivative.
            at_zero = jnp.nan_to_num(solved - jax.lax.stop_gradient(solved))
            values = jnp.where(values == 0, at_zero, solved)
        lower = jnp.zeros((len(self.members),) * 2).at[self.positions()].set(values)
        return lower + lower.T + jnp.eye(len(self.members))

    def _products(self, marginals: dict[int, Distribution]) -> Array:
        involved = self._involved(marginals)
        coordinates = [
            at + i for at, each in involved.items() for i in range(math.prod(each.shape))
        ]
        coefficients = nataf.hermite_coefficients(list(involved.values()))
        coefficients = coefficients[:, np.searchsorted(coordinates, self.members)]
        rows, columns = self.positions()
        return coefficients[:, rows] * coefficients[:, columns]

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the `correlations`, among the members."""
        if self.pairs is None:
            return np.tril_indices(len(self.members), -1)
        return tuple(np.array(self.pairs).T)

    def _involved(self, marginals: dict[int, Distribution]) -> dict[int, Distribution]:
        members = set(self.members)
        return {
            start: marginal
            for start, marginal in marginals.items()
            if not members.isdisjoint(range(start, start + math.prod(marginal.shape)))
        }

    def _needs_solving(self, marginals: dict[int, Distribution]) -> bool:
        involved = self._involved(marginals).values()
        return self.is_pearson and not all(isinstance(each, Normal) for each in involved)


_gaussian_matrix = kept()(Dependence._matrix)


def _as_numbers(value: object) -> Any:
    if is_traced(value):
        return as_float(value)
    try:
        return np.array(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"correlation must be a dict of pairs or a matrix of numbers; got {value!r}."
        ) from None


def _from_matrix(spec: object, scalars: list[Scalar]) -> tuple[Any, tuple[int, ...], None]:
    if (labels := matrix_labels(spec)) is not None:
        spec, scalars = _by_labels(spec, labels, scalars)
    matrix = _as_numbers(spec)
    size = len(scalars)
    if matrix.shape != (size, size) or size < 2:
        raise ValueError(
            f"A correlation matrix must have one row for each of the {size} random scalars, and at "
            f"least 2; constants and random fields have none. Got shape {matrix.shape}."
        )
    if not is_traced(matrix) and not (
        np.allclose(matrix, matrix.T, atol=1e-6) and np.allclose(np.diag(matrix), 1)
    ):
        raise ValueError(
            "A correlation matrix must be finite and symmetric, with 1 on its diagonal."
        )
    return matrix[np.tril_indices(size, -1)], tuple(scalar.coordinate for scalar in scalars), None


def _by_labels(
    spec: object, labels: list[Hashable], scalars: list[Scalar]
) -> tuple[Any, list[Scalar]]:
    """The scalars that a labelled matrix names, and the matrix in their order."""
    matrix = _as_numbers(in_order_of(spec, labels, labels))
    if matrix.shape != (len(labels),) * 2:
        raise ValueError(f"A correlation matrix must be square; got shape {matrix.shape}.")
    known = {scalar.label for scalar in scalars}
    has_names = not all(isinstance(label, int) for label in known)
    is_counted_from_one = labels == list(range(1, len(labels) + 1)) and not known >= set(labels)
    if (renamed := _by_own_labels(labels, scalars, has_names)) is not None:
        scalars = renamed
    elif not has_names and (is_counted_from_one or not any(isinstance(x, int) for x in labels)):
        return matrix, scalars  # The inputs have no names for these labels to match.
    _require_known(labels, scalars)
    rows = {label: row for row, label in enumerate(labels)}
    named = [scalar for scalar in scalars if scalar.label in rows]
    order = [rows[scalar.label] for scalar in named]
    return matrix[np.ix_(order, order)], named


def _by_own_labels(
    labels: list[Hashable], scalars: list[Scalar], has_names: bool
) -> list[Scalar] | None:
    """The scalars as their parameters' labels call them, if the matrix uses those."""
    wanted = set(labels) - {scalar.label for scalar in scalars if has_names}
    own = [scalar.own_label for scalar in scalars if scalar.own_label is not None]
    if wanted.isdisjoint(own) or own == list(range(len(own))):
        return None
    for label, count in Counter(own).items():
        if count > 1 and label in wanted:
            raise ValueError(
                f"correlation names {label!r}, which is the label of {count} random scalars. "
                "Call each by its input and position, such as ('P', 0)."
            )
    return [
        scalar._replace(label=scalar.own_label)
        if scalar.own_label in wanted or not has_names
        else scalar
        for scalar in scalars
    ]


def _require_known(labels: Iterable[Hashable], scalars: list[Scalar]) -> None:
    known = {scalar.label for scalar in scalars}
    for label in labels:
        if label not in known:
            listed = ", ".join(repr(scalar.label) for scalar in scalars[:12])
            raise ValueError(
                f"correlation names {label!r}, which is not a random scalar input. Those are "
                f"{listed or 'none'}{', ...' if len(scalars) > 12 else ''}."
            )


def _from_pairs(spec: Any, scalars: list[Scalar]) -> tuple[Any, tuple[int, ...], Any]:
    coordinates = {scalar.label: scalar.coordinate for scalar in scalars}
    found: dict[tuple[int, ...], Any] = {}
    for pair, value in spec.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1] or np.ndim(value):
            raise ValueError(
                f"correlation must map pairs of two inputs to numbers; got {pair!r}: {value!r}."
            )
        if not coordinates.keys() >= set(pair):
            _require_known(pair, scalars)
        ordered = tuple(sorted((coordinates[label] for label in pair), reverse=True))
        if ordered in found and (is_traced((value, found[ordered])) or found[ordered] != value):
            raise ValueError(f"correlation gives the pair {pair!r} twice, with different values.")
        found[ordered] = value
    members = tuple(sorted({coordinate for pair in found for coordinate in pair}))
    position = {coordinate: index for index, coordinate in enumerate(members)}
    pairs = tuple((position[row], position[column]) for row, column in found)
    return _as_numbers(list(found.values())), members, pairs
