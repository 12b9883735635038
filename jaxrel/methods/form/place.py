"""What a search knows of g at its current point, and how well it knows it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.rows import dot, where_rows

_SAME_POINT = 0.2  # Design points this close have nearly the same half-space, and count as one.
# However noisy g is, a search this far from a design point has not found it.
_WIDEST_ALLOWANCE = 0.1


class Place(NamedTuple):
    """Every field has a leading axis of searches, unless one was picked with `of_search`."""

    points: Array  # (starts, dimension)
    values: Array
    slopes: Array  # |∇g|
    normals: Array  # ∇g / |∇g|
    noises: Array  # the standard deviation of g's noise; 0 if none was seen
    spans: Array  # the distance between the two ends of a finite difference

    @classmethod
    def of(
        cls, points: Array, values: Array, gradients: Array, noises: Array, spans: Array
    ) -> Self:
        largest = jnp.max(jnp.abs(gradients), axis=1)  # So that squares stay in range.
        slopes = largest * jnp.linalg.norm(gradients / largest[:, None], axis=1)
        return cls(points, values, slopes, gradients / slopes[:, None], noises, spans)

    def of_search(self, index: Array) -> Self:
        """One search's part, or several in this order."""
        return jax.tree.map(lambda field: field[index], self)

    def replaced_where(self, condition: Array, other: Self) -> Self:
        """With `other`'s part for the searches that meet the condition."""
        return jax.tree.map(lambda new, old: where_rows(condition, new, old), other, self)

    @property
    def distances(self) -> Array:
        """From the origin to each point."""
        return jnp.linalg.norm(self.points, axis=-1)

    @property
    def gaps(self) -> Array:
        """The linearised distance to the limit state."""
        return self.values / self.slopes

    @property
    def betas(self) -> Array:
        """The signed distance from the origin to the linearised limit state."""
        return self.gaps - dot(self.points, self.normals)

    @property
    def aims(self) -> Array:
        """The design point of the linearised limit state."""
        return -self.betas[..., None] * self.normals

    @property
    def sideways(self) -> Array:
        """The part of each point that is not along its normal."""
        return self.points - dot(self.points, self.normals)[..., None] * self.normals

    @property
    def gap_errors(self) -> Array:
        """The standard error of `gaps` that the noise causes."""
        return jnp.where(self.noises > 0, self.noises / self.slopes, 0)

    @property
    def angle_errors(self) -> Array:
        """Likewise of `normals`, in radians. Each difference holds the noise of two values."""
        return self.gap_errors * (2 * (self.points.shape[-1] - 1)) ** 0.5 / self.spans

    @property
    def log_pf_errors(self) -> Array:
        """Likewise of log Φ(−β), in which an angle counts by its square."""
        hazards = jnp.maximum(self.distances, 1)
        return hazards * self.gap_errors + (hazards * self.angle_errors) ** 2 / 2

    def is_within(self, tolerance: Array | float, standard_errors: Array | float) -> Array:
        """Whether each point is a design point, to the tolerance or as far as noise can tell."""

        def allowed(errors: Array) -> Array:
            return jnp.maximum(tolerance, jnp.minimum(standard_errors * errors, _WIDEST_ALLOWANCE))

        angles = jnp.linalg.norm(self.sideways, axis=-1) / jnp.maximum(self.distances, 1)
        is_on_surface = jnp.abs(self.gaps) <= allowed(self.gap_errors)
        return is_on_surface & (angles <= allowed(self.angle_errors))

    def coincide(self) -> Array:
        """(starts, starts): whether two searches are at the same point."""
        scatter = jnp.fmin(4 * self.angle_errors, _WIDEST_ALLOWANCE) * self.distances
        scatter = jnp.where(self.noises > 0, scatter, 0)
        apart = jnp.linalg.norm(self.points[:, None] - self.points[None], axis=2)
        return apart < _SAME_POINT + scatter[:, None] + scatter[None]
