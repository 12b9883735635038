"""From what a result holds to what governs, for any number of runs, inside or outside a trace."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import checks
from jaxrel.results.governing.coordinates import Coordinates
from jaxrel.results.governing.regions import MOST_REGIONS, Failures, design_point_of, regions_in
from jaxrel.results.governing.sobol import sobol_indices_of

MOST_SAMPLES = 2000
"""Of a run's failure samples, this many at most are also kept in standard normal space."""

_MOST_POOLED = 5000
_PLANE_SAMPLES = 2000


class Governing(NamedTuple):
    """Rows are regions, from the most probable on, and NaN after the last."""

    shares: Any  # (regions,)
    betas: Any
    normal_points: Any  # (regions, dimension)
    alphas: Any
    values: Any  # (regions, numbers in a physical point)
    sobol_indices: Any  # (dimension,)
    sobol_errors: Any


class Sampled(NamedTuple):
    """Failure samples of one run, or with `log_weights` of several along one more axis."""

    points: Any
    x: Any  # the result's `failure_samples`
    coordinates: Coordinates
    log_pf: Any
    cov: Any
    correlation: float
    log_weights: Any = None


class Planes(NamedTuple):
    """FORM's design points, each with the unit normal of the limit state there."""

    points: Any
    x: Any
    coordinates: Coordinates
    log_pf: Any
    normals: Any
    betas: Any
    shares: Any


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A `Governing`, with the means to put it in the form that g receives."""

    found: Governing
    coordinates: Coordinates
    point: Any  # the types of one physical point

    @classmethod
    def of(cls, source: Sampled | Planes) -> "Analysis":
        n_leading = source.points.ndim - 1
        point = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[n_leading:], x.dtype), source.x)
        columns = source.coordinates.of_columns(point)
        of_run = _of_planes if isinstance(source, Planes) else partial(_of_samples, columns)
        n_regions = source.betas.shape[-1] if isinstance(source, Planes) else MOST_REGIONS
        dimension = source.points.shape[-1]
        widths = (), (), (dimension,), (dimension,), columns.shape
        shapes = Governing._make([*((n_regions, *x) for x in widths), (dimension,), (dimension,)])
        return cls(_for_each_run(of_run, source, shapes), source.coordinates, point)

    def by_input(self, numbers: Any) -> Any:
        """One number for each coordinate, along the last axis."""
        return self.coordinates.by_input(numbers, self.point)

    def physical(self, row: Any) -> Any:
        """A row of `values`."""
        leaves = jax.tree.leaves(self.point)
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = (
            row[..., end - leaf.size : end].reshape(row.shape[:-1] + leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        )
        return jax.tree.unflatten(jax.tree.structure(self.point), parts)


def _for_each_run(of_run: Callable[[Any], Governing], source: Any, shapes: Governing) -> Governing:
    leading = source.log_pf.shape
    is_traced = checks.is_traced(source)
    dtype = jnp.result_type(float) if is_traced else np.float64

    def on_host(source: Any) -> Governing:
        # A study's samples may be too many to copy, so only those that are used get widened.
        samples = jax.tree.map(np.asarray, source[:2])
        source = source._make([*samples, *jax.tree.map(_in_float64, source[2:])])
        tables = Governing(*(np.full(leading + shape, np.nan, dtype) for shape in shapes))
        for index in np.ndindex(leading):
            run = jax.tree.map(lambda x, index=index: x[index] if x.ndim else x, source)
            if np.isfinite(run.log_pf):
                for table, own in zip(tables, of_run(run), strict=True):
                    table[index][: len(own)] = own
        return tables

    if not is_traced:
        return on_host(source)
    types = Governing(*(jax.ShapeDtypeStruct(leading + shape, dtype) for shape in shapes))
    constant = jax.lax.stop_gradient(source)
    found = jax.pure_callback(on_host, types, constant, vmap_method="sequential")
    # This is 0, and has the samples' derivative, which is NaN. So none is a silent zero.
    nothing = jnp.sum(jnp.nan_to_num(source.points - constant.points), dtype=dtype)
    return Governing(*(table + nothing for table in found))


def _in_float64(numbers: Any) -> np.ndarray:
    return np.asarray(numbers, np.float64)


def _of_samples(columns: np.ndarray, run: Sampled) -> Governing:
    failures, rows, coordinates = _distinct(run)
    if run.log_weights is not None:  # Over time, the failures' probability is not the result's pf.
        logs = run.log_weights[np.isfinite(run.log_weights)]
        run = run._replace(log_pf=np.logaddexp.reduce(logs) - np.log(len(run.log_weights)))
    if not len(rows):
        return Governing(*[np.nan * np.ones(1)] * len(Governing._fields))
    scores = coordinates.scores(failures.points)
    table = []
    for members in regions_in(failures, run.log_pf):
        region = failures.rows(members)
        normal, beta = design_point_of(region, run.log_pf)
        point = -beta * normal
        values = _moved_to(point, region, rows[members])
        own_scores = coordinates.scores(point[None])[0]
        for column in np.flatnonzero(columns >= 0) if np.isfinite(beta) else ():
            score = columns[column]
            values[column] = _read_off(own_scores[score], scores[:, score], rows[:, column])
        alphas = coordinates.in_own_scores(normal, point)
        table.append((region.weights.sum(), beta, point, alphas, values))
    sobol = sobol_indices_of(failures._replace(points=scores), run.log_pf, run.cov)
    return Governing._make([*map(np.array, zip(*table, strict=True)), *sobol])


def _distinct(run: Sampled) -> tuple[Failures, np.ndarray, Coordinates]:
    """The distinct failures, the same as rows of physical values, and one run's coordinates."""
    if run.log_weights is None:
        points, x, coordinates = jax.tree.map(lambda leaf: leaf[None], run[:3])
        run = run._replace(points=points, x=x, coordinates=coordinates, log_weights=np.zeros(1))
    n_runs, n_kept, dimension = run.points.shape
    leaves = jax.tree.leaves(run.x)
    stride = -(-leaves[0].shape[1] // MOST_SAMPLES)
    usable = np.flatnonzero(np.isfinite(run.log_weights) & ~np.isnan(run.points[:, 0, 0]))
    # Of many runs, a few rows of each say more than all the rows of a few.
    runs = usable[:_MOST_POOLED]
    n_each = min(n_kept, _MOST_POOLED // max(len(runs), 1))
    own = (np.arange(n_each) * n_kept // n_each + runs[:, None]) % n_kept
    picked = np.repeat(runs, n_each), own.ravel()
    points = _in_float64(run.points[picked])
    rows = np.hstack(
        [x.reshape(n_runs, x.shape[1], -1)[picked[0], stride * picked[1]] for x in leaves]
    )
    weights = np.exp(run.log_weights[picked[0]] - run.log_weights[runs].max(initial=-np.inf))
    marks = np.where(np.isfinite(points).all(axis=1), points @ np.cos(np.arange(dimension)), np.inf)
    marks, firsts, labels = np.unique(marks, return_index=True, return_inverse=True)
    weights = np.bincount(labels, weights, len(marks))
    is_sound = np.isfinite(marks) & (weights > 0)
    firsts = firsts[is_sound]
    correlation = max(run.correlation * n_each / n_kept, 1)
    failures = Failures(points[firsts], weights[is_sound] / weights[is_sound].sum(), correlation)
    return failures, _in_float64(rows[firsts]), jax.tree.map(lambda x: x[-1], run.coordinates)


def _read_off(score: float, scores: np.ndarray, values: np.ndarray) -> float:
    """An input's value at this normal score, from the samples, each of which is on that curve."""
    order = np.argsort(scores)
    scores = scores[order]
    values = values[order]
    is_stepped = 2 * len(np.unique(values)) < len(values)
    if is_stepped or scores[0] == scores[-1]:
        return float(values[np.argmin(np.abs(scores - score))])
    if scores[0] <= score <= scores[-1]:
        return float(np.interp(score, scores, values))
    # The design point of an input that governs alone is just beyond all failures.
    quarter = (len(scores) + 3) // 4
    edge, inner = (0, quarter) if score < scores[0] else (-1, -1 - quarter)
    slope = (values[inner] - values[edge]) / (scores[inner] - scores[edge])
    return float(values[edge] + slope * (score - scores[edge]))


def _moved_to(point: np.ndarray, region: Failures, rows: np.ndarray) -> np.ndarray:
    """For values that are no function of one score: their medians, at the depth of `point`."""
    if not np.isfinite(point).all():
        return np.full(rows.shape[1], np.nan)
    depths = (region.points - point) @ point
    centred = depths - depths.mean()
    slopes = centred @ (rows - rows.mean(axis=0)) / max(centred @ centred, 1e-300)
    return np.median(rows - np.outer(depths, slopes), axis=0)


def _of_planes(run: Planes) -> Governing:
    """The Sobol indices are those of half-spaces that have the design points' probabilities."""
    from scipy.special import ndtri_exp

    found = np.flatnonzero(np.isfinite(run.betas))
    found = found[np.argsort(-np.nan_to_num(run.shares[found]), kind="stable")]
    shares = np.nan_to_num(run.shares[found])
    pairs = zip(run.normals[found], _in_float64(run.points[found]), strict=True)
    alphas = np.array([run.coordinates.in_own_scores(*pair) for pair in pairs])
    values = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(run.x)])

    random = np.random.default_rng(0)
    samples = []
    for normal, share in zip(run.normals[found], shares, strict=True):
        if count := round(share * _PLANE_SAMPLES):
            log_tails = run.log_pf + np.log(share * (np.arange(count) + 0.5) / count)
            depths = -ndtri_exp(np.minimum(log_tails, 0))
            noise = random.standard_normal((count, len(normal)))
            samples.append(noise - np.outer(noise @ normal + depths, normal))
    scores = run.coordinates.scores(np.vstack(samples or [run.points[:0]]))
    weights = np.full(len(scores), 1 / max(len(scores), 1))
    sobol = sobol_indices_of(Failures(scores, weights, 1), run.log_pf, np.inf)
    return Governing(shares, run.betas[found], run.points[found], alphas, values[found], *sobol)
