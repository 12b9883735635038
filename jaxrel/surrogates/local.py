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


class _Form(NamedTuple):
    """What shapes the compiled program."""

    degree: int
    has_subspace: bool


class _Arrays(NamedTuple):
    """All that a prediction in JAX needs. The values are in `unit`s."""

    squeezes: np.ndarray
    directions: np.ndarray
    places: np.ndarray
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
            places,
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
        queries = self.coordinates(points)
        return self._predict(queries, self._nearest(queries, int(self.n_neighbours))[0])

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        places, values = self._data
        mean, std = self._predict(
            places, self._nearest(places, int(self.n_neighbours) + 1)[0][:, 1:]
        )
        return values - mean, std

    def tuned(self, centres: np.ndarray) -> "LocalModel":
        """With the likeliest lengths and nugget for the neighbourhoods of `centres`."""
        if int(self.family) == REGRESSION:
            return self
        queries = self.coordinates(centres[np.linspace(0, len(centres) - 1, _BLOCK).astype(int)])
        patches = self._patches(queries, self._nearest(queries, int(self.n_neighbours))[0])
        data = _local_data(patches, self._form)
        score = partial(_score, data=data, family=np.int32(self.family), degree=int(self.degree))
        start = np.log(np.append(self.lengths, max(float(self.nugget), 1e-8)))
        vector, _ = minimise(score, start, max_steps=15, tolerance=0.05)
        shape = _shape_of(vector, self.family, np)
        return dataclasses.replace(
            self,
            lengths=np.asarray(shape.lengths),
            nugget=np.float64(np.asarray(shape.nugget).item()),
        )

    def _predict(self, queries: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = partial(_predictions, shape=jax.device_put(self._shape), form=self._form)
        mean, std = in_blocks(at, _BLOCK, self._patches(queries, rows))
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
        places, values = self._data
        tables = (
            places[rows] - queries[:, None],
            (values[rows] - values[rows[:, :1]]) / self._unit,
            np.ones(rows.shape, bool),
        )
        size = int(self.n_neighbours)
        return kriging.Data(*(padded(x.swapaxes(0, 1), size).swapaxes(0, 1) for x in tables))  # type: ignore[arg-type]

    def _nearest(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        count = min(count, len(self._data[1]))
        distances, rows = self._tree.query(queries, k=np.arange(1, count + 1))
        return rows, distances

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
        return _Form(int(self.degree), self.directions.shape[1] > 0)


def _in_local_axes(patch: kriging.Data, form: _Form) -> kriging.Data:
    points = patch.points
    if form.has_subspace:
        axes = pls1(*patch, LOCAL_COMPONENTS).weights
        points = jnp.matmul(points, axes.T, precision="highest")
    radius = jnp.sqrt(jnp.max(jnp.sum(points**2, axis=1)))
    return kriging.Data(points / jnp.maximum(radius, 1e-100), patch.values[:, None], patch.used)


@kept(Effort.FULL, static=("form",))
def _local_data(patches: kriging.Data, form: _Form) -> kriging.Data:
    return jax.vmap(partial(_in_local_axes, form=form))(patches)


def _at_centres(patches: kriging.Data, shape: kriging.Shape, form: _Form) -> tuple[Array, Array]:
    def at_centre(data: kriging.Data) -> tuple[Array, Array]:
        fit = kriging.condition(data, kriging.trend_basis(data.points, form.degree), shape)
        centre = jnp.zeros_like(data.points[:1])
        terms = kriging.trend_basis(centre, form.degree)
        return kriging.mean(fit, centre, terms)[0, 0], kriging.std(fit, centre, terms)[0, 0]

    return jax.vmap(at_centre)(jax.vmap(partial(_in_local_axes, form=form))(patches))


_predictions = kept(Effort.FULL, static=("form",))(_at_centres)


def _traced_predictions(
    form: _Form, n_neighbours: int, arrays: _Arrays, points: Array
) -> tuple[Array, Array]:
    """`LocalModel.predict`, with the neighbours found by comparing all distances."""
    queries = squeezed(points, jnp.asarray(arrays.squeezes), jnp, jax.lax.erf)
    queries = queries @ arrays.directions if form.has_subspace else queries
    places = jnp.asarray(arrays.places)
    rows = jax.lax.top_k(-jnp.sum((queries[:, None] - places[None]) ** 2, axis=2), n_neighbours)[1]
    values = jnp.asarray(arrays.values)[rows]
    patches = kriging.Data(
        places[rows] - queries[:, None], values - values[:, :1], jnp.ones(rows.shape, bool)
    )
    mean, std = _at_centres(patches, arrays.shape, form)
    return (values[:, 0] + mean) * arrays.unit, std * arrays.std_factor * arrays.unit


def _shape_of(vector: Array | np.ndarray, family: ArrayLike, xp: ModuleType) -> kriging.Shape:
    positive = xp.exp(xp.clip(vector, -40, 12))
    return kriging.Shape(positive[:-1], 10 * LEAST_NUGGET + positive[-1], family)


@kept(Effort.FULL, static=("degree",))
@jax.value_and_grad
def _score(vector: Array, data: kriging.Data, family: Array, degree: int) -> Array:
    shape = _shape_of(vector, family, jnp)

    def deviance(patch: kriging.Data) -> Array:
        return kriging.deviance(patch, kriging.trend_basis(patch.points, degree), shape)

    deviances = jax.vmap(deviance)(data)
    # Neighbourhoods overlap, so together they count as a few only.
    return 3 * deviances.mean() + jnp.sum(vector[:-1] ** 2) + ((vector[-1] + 12) / 6) ** 2
