"""A small model for each point, fitted to its nearest neighbours. All are fitted at once by vmap.

With a subspace, neighbours are found in it, and PLS on each neighbourhood gives the model's axes.
"""

import dataclasses
import functools
import math
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.record import Fields
from jaxrel.surrogates.compiled import Predictor
from jaxrel.surrogates.gaussian_process import LEAST_NUGGET, REGRESSION
from jaxrel.surrogates.model import FittedModel, without_padding
from jaxrel.surrogates.optimise import minimise
from jaxrel.surrogates.scaling import features, size_of, squeezed
from jaxrel.surrogates.trend import SPARE_POINTS
from jaxrel_kernels import kriging
from jaxrel_kernels.padding import in_blocks, padded
from jaxrel_kernels.pls import pls1

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# A few dozen neighbours support about this many axes.
LOCAL_COMPONENTS = 3
# Models fitted at once. Refinement asks for few, so more would mostly be padding.
_BLOCK = 32
# A model of more neighbours than this is worth a dispatch of its own, and few of them tune all.
_MOST_IN_BLOCKS = 64
_LARGE_TUNED = 6


class _Form(NamedTuple):
    """What shapes the compiled program."""

    degree: int
    has_subspace: bool
    is_projected: bool  # whether the regressors are fewer than all coordinates


class _Arrays(NamedTuple):
    """All that a prediction in JAX needs. The values are in `unit`s."""

    squeezes: np.ndarray
    directions: np.ndarray
    basis: np.ndarray
    places: np.ndarray
    regressors: np.ndarray
    values: np.ndarray
    shape: kriging.Shape
    unit: np.float64
    std_factor: np.float64


class LocalModel(FittedModel):
    """Each neighbourhood has its own trend and variance.

    Length scales, in units of a neighbourhood's radius, and the nugget are shared, because a few
    dozen points cannot settle them.
    """

    squeezes: np.ndarray
    directions: np.ndarray  # (dimension, any) of the subspace; no columns if there is none
    basis: np.ndarray  # (dimension, any) within which local PLS works; no columns for the subspace
    n_neighbours: np.int32
    lengths: np.ndarray
    nugget: np.float64
    family: np.int32
    degree: np.int32
    inflation: np.float64  # a factor on every standard deviation

    @property
    def label(self) -> str:
        kind = "regressions" if int(self.family) == REGRESSION else "Gaussian processes"
        return f"{'PLS and ' if self._form.has_subspace else ''}local {kind}"

    @property
    def predictor(self) -> Predictor:
        places, values = self._data
        n_neighbours = min(int(self.n_neighbours), len(values))
        arrays = _Arrays(
            np.asarray(self.squeezes),
            np.asarray(self.directions),
            self._basis,
            places,
            self._regressors,
            values / self._unit,
            self._shape,
            np.float64(self._unit),
            np.float64(self._std_factor(n_neighbours)),
        )
        return Partial(partial(_traced_predictions, self._form, n_neighbours), arrays)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """The space in which neighbours are near."""
        spread = features(points, np.asarray(self.squeezes))
        return spread @ np.asarray(self.directions) if self._form.has_subspace else spread

    def neighbours(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the training points nearest to each point, in order, and their distances."""
        return self._nearest(self.coordinates(points), int(self.n_neighbours))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._predict(self._as_regressors(points), self.neighbours(points)[0])

    def predict_about(
        self, centre: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`predict`, but all by the one model of the neighbourhood of `centre` (dimension,)."""
        rows = self.neighbours(centre[None])[0]
        origin = self._as_regressors(centre[None])
        patch = jax.tree.map(lambda table: table[0], self._patches(origin, rows))
        mean, std = _about_centre(
            patch, self._as_regressors(points) - origin, self._shape, self._form
        )
        return self._restored(np.asarray(mean), np.asarray(std), rows)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        places, values = self._data
        mean, std = self._predict(
            self._regressors, self._nearest(places, int(self.n_neighbours) + 1)[0][:, 1:]
        )
        return values - mean, std

    def tuned(self, centres: np.ndarray, has_prior: bool = True) -> "LocalModel":
        """With the likeliest lengths and nugget for the neighbourhoods of `centres`."""
        if int(self.family) == REGRESSION:
            return self
        count = _LARGE_TUNED if self._is_large else _BLOCK
        centres = centres[np.linspace(0, len(centres) - 1, count).astype(int)]
        patches = self._patches(self._as_regressors(centres), self.neighbours(centres)[0])
        data = _local_data(patches, self._form)
        score = partial(
            _score,
            data=data,
            family=np.int32(self.family),
            prior=np.float64(has_prior),
            degree=int(self.degree),
        )
        start = np.log(np.append(self.lengths, max(float(self.nugget), 1e-8)))
        vector, _ = minimise(score, start, max_steps=15, tolerance=0.05)
        shape = _shape_of(vector, self.family, np)
        return dataclasses.replace(
            self,
            lengths=np.asarray(shape.lengths),
            nugget=np.float64(np.asarray(shape.nugget).item()),
        )

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """In formats 1 and 2, local PLS always worked within the subspace."""
        return {"basis": fields["directions"][..., :0]} | fields

    def _predict(self, queries: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = partial(_predictions, shape=self._shape, form=self._form)
        size = 1 if self._is_large else _BLOCK
        # The neighbourhoods of a whole level would not fit in memory, if they are large.
        parts = [slice(start, start + 4 * _BLOCK) for start in range(0, len(rows) or 1, 4 * _BLOCK)]
        found = [in_blocks(at, size, self._patches(queries[part], rows[part])) for part in parts]
        mean, std = np.concatenate(found, axis=1)
        return self._restored(mean, std, rows)

    def _restored(
        self, mean: np.ndarray, std: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predictions for `_patches` of these `rows`, as values."""
        nearest = self._data[1][rows[:, 0]] if rows.size else np.zeros(len(rows))
        is_sound = np.isfinite(mean) & (std > 0)
        std = np.where(is_sound, std, np.inf) * (self._std_factor(rows.shape[1]) * self._unit)
        return nearest + np.where(is_sound, mean, 0) * self._unit, std

    def _std_factor(self, n_neighbours: int) -> float:
        freedom = n_neighbours - kriging.n_terms(len(self.lengths), int(self.degree))
        # Student's t has this much more variance than a normal with the estimated one.
        factor = math.sqrt(freedom / (freedom - 2)) if freedom >= SPARE_POINTS else math.inf
        return factor * float(self.inflation)

    @property
    def _shape(self) -> kriging.Shape:
        lengths = np.asarray(self.lengths)
        return kriging.Shape(lengths, np.float64(self.nugget), np.int32(self.family))

    def _patches(self, queries: np.ndarray, rows: np.ndarray) -> kriging.Data:
        """Each neighbourhood, relative to its query and to the value nearest to that."""
        values = self._data[1]
        tables = (
            self._regressors[rows] - queries[:, None],
            (values[rows] - values[rows[:, :1]]) / self._unit,
            np.ones(rows.shape, bool),
        )
        size = int(self.n_neighbours)
        return kriging.Data(*(padded(x.swapaxes(0, 1), size).swapaxes(0, 1) for x in tables))  # type: ignore[arg-type]

    def _nearest(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        count = min(count, len(self._data[1]))
        distances, rows = self._tree.query(queries, k=np.arange(1, count + 1))
        return rows, distances

    def _as_regressors(self, points: np.ndarray) -> np.ndarray:
        """The space in which a neighbourhood is modelled."""
        spread = features(points, np.asarray(self.squeezes))
        return spread @ self._basis if self._form.is_projected else spread

    @functools.cached_property
    def _regressors(self) -> np.ndarray:
        if not self.basis.shape[1]:
            return self._data[0]
        return self._as_regressors(without_padding(self.points, self.values)[0])

    @property
    def _basis(self) -> np.ndarray:
        return np.asarray(self.basis if self.basis.shape[1] else self.directions)

    @property
    def _is_large(self) -> bool:
        return int(self.n_neighbours) > _MOST_IN_BLOCKS

    @functools.cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self._data[0], leafsize=32)

    @functools.cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        points, values = without_padding(self.points, self.values)
        return self.coordinates(points), values

    @functools.cached_property
    def _unit(self) -> float:
        return size_of(self._data[1])

    @property
    def _form(self) -> _Form:
        has_subspace = self.directions.shape[1] > 0
        is_whole = self.basis.shape[1] == len(self.basis)
        return _Form(int(self.degree), has_subspace, has_subspace and not is_whole)


def _in_local_axes(patch: kriging.Data, offsets: Array, form: _Form) -> tuple[kriging.Data, Array]:
    """The neighbourhood, and other `offsets` from its centre, in units of its radius."""
    points = patch.points
    if form.has_subspace:
        axes = pls1(*patch, LOCAL_COMPONENTS).weights
        points, offsets = (jnp.matmul(x, axes.T, precision="highest") for x in (points, offsets))
    radius = jnp.maximum(jnp.sqrt(jnp.max(jnp.sum(points**2, axis=1))), 1e-100)
    return kriging.Data(points / radius, patch.values[:, None], patch.used), offsets / radius


@kept(Effort.FULL, static=("form",))
def _local_data(patches: kriging.Data, form: _Form) -> kriging.Data:
    return jax.vmap(lambda patch: _in_local_axes(patch, patch.points[:0], form)[0])(patches)


def _at_offsets(
    patch: kriging.Data, offsets: Array, shape: kriging.Shape, form: _Form
) -> tuple[Array, Array]:
    data, queries = _in_local_axes(patch, offsets, form)
    trend = kriging.trend_basis(data.points, form.degree)
    fit = kriging.condition(data, trend, shape)
    terms = kriging.trend_basis(queries, form.degree)
    # The terms of an axis that PLS left empty count against the freedom too, as in `_std_factor`.
    n_terms = jnp.stack([jnp.sum(trend.any(axis=0), dtype=float), float(trend.shape[1])])
    granted, freedom = jnp.maximum(jnp.sum(data.used, dtype=float) - n_terms, 1)
    std = kriging.std(fit, queries, terms)[:, 0] * jnp.sqrt(granted / freedom)
    return kriging.mean(fit, queries, terms)[:, 0], std


def _at_centres(patches: kriging.Data, shape: kriging.Shape, form: _Form) -> tuple[Array, Array]:
    centre = jnp.zeros_like(patches.points[0, :1])
    mean, std = jax.vmap(lambda patch: _at_offsets(patch, centre, shape, form))(patches)
    return mean[:, 0], std[:, 0]


_about_centre = kept(Effort.FULL, static=("form",))(_at_offsets)
_predictions = kept(Effort.FULL, static=("form",))(_at_centres)


def _traced_predictions(
    form: _Form, n_neighbours: int, arrays: _Arrays, points: Array
) -> tuple[Array, Array]:
    """`LocalModel.predict`, with the neighbours found by comparing all distances."""
    spread = squeezed(points, jnp.asarray(arrays.squeezes), jnp, jax.lax.erf)
    places = spread @ arrays.directions if form.has_subspace else spread
    gaps = places[:, None] - jnp.asarray(arrays.places)[None]
    rows = jax.lax.top_k(-jnp.sum(gaps**2, axis=2), n_neighbours)[1]
    queries = spread @ arrays.basis if form.is_projected else spread
    offsets = jnp.asarray(arrays.regressors)[rows] - queries[:, None]
    values = jnp.asarray(arrays.values)[rows]
    patches = kriging.Data(offsets, values - values[:, :1], jnp.ones(rows.shape, bool))
    mean, std = _at_centres(patches, arrays.shape, form)
    return (values[:, 0] + mean) * arrays.unit, std * arrays.std_factor * arrays.unit


def _shape_of(vector: Array | np.ndarray, family: ArrayLike, xp: ModuleType) -> kriging.Shape:
    positive = xp.exp(xp.clip(vector, -40, 12))
    return kriging.Shape(positive[:-1], 10 * LEAST_NUGGET + positive[-1], family)


@kept(Effort.FULL, static=("degree",))
@jax.value_and_grad
def _score(vector: Array, data: kriging.Data, family: Array, prior: Array, degree: int) -> Array:
    shape = _shape_of(vector, family, jnp)

    def deviance(patch: kriging.Data) -> Array:
        return kriging.deviance(patch, kriging.trend_basis(patch.points, degree), shape)

    deviances = jax.vmap(deviance)(data)
    # Neighbourhoods overlap, so together they count as a few only.
    return 3 * deviances.mean() + prior * (jnp.sum(vector[:-1] ** 2) + ((vector[-1] + 12) / 6) ** 2)
