"""What all distributions share: their maps, densities and moments."""

from __future__ import annotations

import abc
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.checks import in_trace, is_traced
from jaxrel.compiling.program import kept
from jaxrel.inputs.parameters import POSITIVE, Parametrised, as_float, from_leaves
from jaxrel.inputs.quantiles import score_of
from jaxrel.settings import float64
from jaxrel_kernels import tails

Family = TypeVar("Family", bound="Distribution")


class Distribution(Parametrised, abc.ABC):
    """The base of all distributions. Each is one random input, or an array of independent ones.

    A distribution is an immutable pytree. Its leaves are the parameters as you gave them, so those
    are what gradients refer to.
    """

    _NATIVE: ClassVar[tuple[str, ...]]
    """The parameters that the transforms work with."""

    @property
    def mean(self) -> Array:
        """The mean of the distribution."""
        return _mean_and_std(self)[0]

    @property
    def std(self) -> Array:
        """The standard deviation of the distribution."""
        return _mean_and_std(self)[1]

    def from_normal(self, u: ArrayLike) -> Array:
        """Map standard normal values to the variable, accurately far into both tails.

        Args:
            u: Standard normal values.

        Returns:
            For each u, the x with F(x) = Φ(u).
        """
        return _applied(self, as_float(u), "_from_normal")

    def to_normal(self, x: ArrayLike) -> Array:
        """Map values of the variable to standard normal ones.

        Args:
            x: Values of the variable.

        Returns:
            For each x, the u with Φ(u) = F(x). It is infinite outside the support.
        """
        return _applied(self, as_float(x), "_to_normal")

    def pdf(self, x: ArrayLike) -> Array:
        """The probability density, elementwise.

        At a value that has a probability of its own, as in a discrete law, it is that probability.

        Args:
            x: Values of the variable.
        """
        return jnp.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of `pdf`. It does not underflow, and is −inf outside the support.

        Args:
            x: Values of the variable.
        """
        return _applied(self, as_float(x), "_log_pdf")

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x), elementwise. It keeps its relative accuracy far into the lower tail.

        Args:
            x: Values of the variable.
        """
        return _applied(self, as_float(x), "_cdf")

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), elementwise. It keeps its relative accuracy far into the upper tail.

        Args:
            x: Values of the variable.
        """
        return _applied(self, as_float(x), "_sf")

    def ppf(self, probability: ArrayLike) -> Array:
        """The quantile function, which is the inverse of `cdf`.

        Args:
            probability: Probabilities of a lower value. One outside 0 to 1 gives NaN.
        """
        if is_traced(probability):
            return self.from_normal(jax.scipy.special.ndtri(as_float(probability)))
        from scipy.special import ndtri

        # In float64, since float32 would round a probability near 1.
        return self.from_normal(ndtri(np.asarray(probability, np.float64)))

    def sample(self, key: Array, n: int) -> Array:
        """Draw independent samples.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            n: The number of draws.

        Returns:
            An array of shape `(n, *shape)`.
        """
        shape = (checks.whole_number("n", n, 0), *self.shape)
        return self.from_normal(jax.random.normal(checks.random_key(key), shape))

    # The methods from here to `_edges` are called on `_native()` only, with arguments of the
    # parameters' rank.

    @abc.abstractmethod
    def _from_normal(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _to_normal(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _moments(self) -> tuple[Array, Array]: ...

    def _scores_around(self, x: Array) -> tuple[Array, Array]:
        """The normal scores of P(X < x) and of P(X ≤ x)."""
        score = self._to_normal(x)
        return score, score

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(tails.log_cdf(self._scores_around(x)[1]))

    def _sf(self, x: Array) -> Array:
        return jnp.exp(tails.log_cdf(-self._scores_around(x)[1]))

    def _log_pdf(self, x: Array) -> Array:
        (before, score), (_, slope) = jax.jvp(self._scores_around, (x,), (jnp.ones_like(x),))
        is_atom = before < score
        is_flat = jnp.isinf(score) | is_atom
        density = tails.log_density(jnp.where(is_flat, 0, score)) + log_of_positive(slope)
        density = jnp.where(is_flat, -jnp.inf, density)
        if not self._has_atoms():
            return density
        ends = jnp.where(is_atom, before, 0), jnp.where(is_atom, score, 1)
        return jnp.where(is_atom, tails.log_mass(*(jnp.clip(u, -1e4, 1e4) for u in ends)), density)

    def _edges(self, side: int) -> Array:
        """The scores, in ascending order, at which one outcome gives way to the next.

        The outcomes are a discrete law's values, or a mixture's parts in the order in which they
        reach into the upper (1) or lower (−1) tail.
        """
        return jnp.zeros(0)

    def _has_outcomes(self) -> bool:
        """Whether there are `_edges`."""
        return any(part._has_outcomes() for part in self._parts())

    def _has_atoms(self) -> bool:
        """Whether some value has a probability of its own."""
        return any(part._has_atoms() for part in self._parts())

    def _has_endless_tail(self) -> Array | bool:
        """Whether its upper tail leaves it no moments, although a sum over that tail settles."""
        return reduce(operator.or_, (part._has_endless_tail() for part in self._parts()), False)

    def _parts(self) -> list[Distribution]:
        return [value for value in self._given.values() if isinstance(value, Distribution)]

    def _moves_a_bound(self, name: str) -> bool:
        """Whether probability crosses a bound or an atom as this parameter changes."""
        return name in ("low", "high")

    def _has_pathwise_derivative(self, name: str) -> bool:
        """Whether a derivative of pf through g is right for this parameter."""
        return True

    def _for_sampling(self) -> Self:
        """Of a native form: the same, with NaN for derivatives that would mislead those of pf."""
        given = dict(self._given)
        for name, value in given.items():
            if isinstance(value, Distribution):
                given[name] = value._for_sampling()
            elif not self._has_pathwise_derivative(name):
                given[name] = _without_derivative(value)
        return self._replaced(given)

    def _supported(self, x: Array, upward: Array | bool) -> Array:
        """`x`, or if that lies in a gap of the support, the next value beyond the gap."""
        return x

    def _for_batches(self) -> Distribution:
        """A stand-in whose `_from_normal` takes one more axis, of points, after a draw's own."""
        return jax.tree.map(lambda leaf: leaf[..., None], self)

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        """The native parameters that give these moments."""
        raise NotImplementedError

    def _match_quantiles(self) -> tuple[Array, ...]:
        """The native parameters, from given ones of which one or two are quantiles."""
        raise NotImplementedError

    def _matched(self) -> tuple[Array, ...]:
        if any(score_of(name) is not None for name in self._given):
            return self._match_quantiles()
        return self._match_moments(*self._given_moments())

    def _given_moments(self) -> tuple[Array, Array]:
        given = self._given
        mean = given["mean"]
        return mean, given["std"] if "std" in given else given.get("cov", 1) * jnp.abs(mean)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return tuple(self._given[name] for name in self._NATIVE)

    def _native(self) -> Self:
        """The same distribution in native parameters, all of the rank of one draw."""
        given = {name: self._aligned(value) for name, value in self._given.items()}
        if not given.keys() >= set(self._NATIVE):
            given = dict(zip(self._NATIVE, self._replaced(given)._matched(), strict=True))
        return self._replaced({name: given[name] for name in self._NATIVE})

    def _element(self, index: int) -> Self:
        """The scalar distribution at this flat index."""

        def pick(value: object) -> Any:
            if isinstance(value, Distribution):
                return from_leaves(type(value), value.parameters, self.shape)._element(index)
            xp = np if isinstance(value, np.ndarray) else jnp
            return xp.broadcast_to(value, self.shape).ravel()[index, ...]

        return (
            self._unflatten((tuple(self._given), ()), map(pick, self._given.values()))
            if self.shape
            else self
        )

    def _require_solution(self) -> None:
        """Raise if quantiles were given that no law of this family has."""
        if all(score_of(name) is None for name in self._given) or in_trace(self):
            return
        with float64():
            is_valid = bool(self._is_valid())
        if not is_valid:
            raise ValueError(
                f"No {type(self).__name__} law fits {self}. Check that each quantile's probability "
                "is that of lower values, or choose another family."
            )

    @kept()
    def _is_valid(self) -> Array:
        """For traced parameters, which the constructor cannot check."""
        valid = jnp.bool_(True)
        for form in (self, self._native()):
            for (*_, key), value in jax.tree.leaves_with_path(form):
                valid &= jnp.all(jnp.isfinite(value) & ((value > 0) | (key.name not in POSITIVE)))
            if (given := form.parameters).keys() >= {"low", "high"}:
                valid &= jnp.all(self._aligned(given["low"]) < self._aligned(given["high"]))
        return valid


@jax.custom_jvp
def _without_derivative(parameter: Array) -> Array:
    return parameter


_without_derivative.defjvps(lambda change, *_: change * jnp.nan)


@partial(jax.jit, static_argnums=2)
def _applied(distribution: Distribution, argument: Array, method: str) -> Array:
    shape = jnp.broadcast_shapes(argument.shape, distribution.shape)
    native = jax.tree.map(
        lambda leaf: leaf.reshape((1,) * (len(shape) - leaf.ndim) + leaf.shape),
        distribution._native(),
    )
    argument = jnp.broadcast_to(argument, shape)
    if method in ("_from_normal", "_to_normal"):
        return getattr(native, method)(argument)
    return _flat_outside(method, native, argument)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flat_outside(method: str, native: Distribution, x: Array) -> Array:
    """A density or probability, whose derivatives are 0 outside the support, and not NaN."""
    return getattr(native, method)(x)


@_flat_outside.defjvp
def _with_change(method: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    native, x = primals
    value = _flat_outside(method, native, x)
    is_inside = jnp.isfinite(value if method == "_log_pdf" else native._scores_around(x)[1])
    median = jax.lax.stop_gradient(native._from_normal(jnp.zeros_like(x)))

    def inside(native: Distribution, x: Array) -> Array:
        return getattr(native, method)(jnp.where(is_inside, x, median))

    return value, jnp.where(is_inside, jax.jvp(inside, primals, tangents)[1], 0)


@kept()
def _mean_and_std(distribution: Distribution) -> list[Array]:
    native = distribution._native()
    moments = list(native._moments())
    if (is_endless := native._has_endless_tail()) is not False:
        moments = [jnp.where(is_endless, jnp.inf, x) for x in moments]
    return [jnp.broadcast_to(x, distribution.shape) for x in moments]


# These are functions, and not attributes, to keep them out of a distribution's public interface.
def element_of(distribution: Family, index: int) -> Family:
    """The scalar distribution at this flat index."""
    return distribution._element(index)


def stacked(scalars: Sequence[Distribution]) -> Distribution:
    """Scalar distributions of one family and form, as one array."""

    def with_shape(distribution: Distribution) -> Distribution:
        given = {
            name: with_shape(value) if isinstance(value, Distribution) else value
            for name, value in distribution.parameters.items()
        }
        return from_leaves(type(distribution), given, (len(scalars),))

    joined = jax.tree.map(lambda *leaves: jnp.stack(list(map(as_float, leaves))), *scalars)
    return with_shape(joined)


def native_form_of(distribution: Family) -> Family:
    """The same distribution, in the parameters that its transforms work with."""
    return distribution._native()


def for_sampling(distribution: Family) -> Family:
    """The native form, for a run whose pf may be differentiated."""
    return distribution._native()._for_sampling()


def has_atoms(distribution: Distribution) -> bool:
    """Whether some value has a probability of its own."""
    return distribution._has_atoms()


def has_outcomes(distribution: Distribution) -> bool:
    """Whether it is discrete or a mixture, so that its quantiles may jump."""
    return distribution._has_outcomes()


def outcome_edges_of(distribution: Distribution, side: int) -> Array:
    """See `Distribution._edges`. They are the same for each element."""
    return distribution._native()._edges(side)


def require_same_edges(wrapper: Distribution) -> None:
    """Raise if a law that is built on a mixture has array parameters."""
    own = [value for value in wrapper.parameters.values() if not isinstance(value, Distribution)]
    if wrapper._has_outcomes() and any(map(np.ndim, own)):
        raise ValueError(
            f"{type(wrapper).__name__} of a Mixture takes single numbers. For an array of "
            "independent copies, give shape=."
        )


def moves_a_bound(distribution: Distribution, name: str) -> bool:
    """Whether probability crosses a bound or an atom as this parameter changes."""
    return distribution._moves_a_bound(name)


def for_batches(native: Distribution) -> Distribution:
    """Ready for `columns_from_normal`, and for nothing else."""
    return native._for_batches()


def columns_from_normal(stand_in: Distribution, scores: Array) -> Array:
    """`from_normal` for scores of a draw's shape, followed by an axis of points."""
    return stand_in._from_normal(scores)


def has_legal_parameters(distribution: Distribution) -> Array:
    """For traced parameters, which the constructor cannot check."""
    return distribution._is_valid()


def has_pathwise_derivative(distribution: Distribution, name: str) -> bool:
    """Whether a derivative of pf through g is right for this parameter."""
    return distribution._has_pathwise_derivative(name)


def moments_by_quadrature(distribution: Distribution) -> tuple[Array, Array]:
    """The mean and standard deviation; infinite if the sums have not settled at |u| = 12."""
    n_nodes = 24_001 if distribution._has_outcomes() else 481
    scores = jnp.linspace(-12, 12, n_nodes).reshape(-1, *(1,) * len(distribution.shape))
    x = distribution.from_normal(scores)
    median = x[n_nodes // 2][None]
    shares = jnp.exp(tails.log_density(scores)) * (24 / (n_nodes - 1))

    def total(terms: Array) -> Array:
        outermost = jnp.abs(terms[0]) + jnp.abs(terms[-1])
        has_settled = outermost * n_nodes <= 1e-3 * jnp.abs(terms).sum(axis=0)
        return jnp.where(has_settled, terms.sum(axis=0), jnp.inf)

    offset = total(shares * (x - median))
    variance = total((jnp.sqrt(shares) * (x - median)) ** 2)
    std = jnp.where(jnp.isinf(variance), jnp.inf, jnp.sqrt(variance - offset**2))
    return median[0] + offset, std


def by_moments(*native: str) -> list[tuple[str, ...]]:
    """The argument forms of a family that takes its moments or these native parameters."""
    return [("mean", "std"), ("mean", "cov"), native]


def log_of_positive(x: Array) -> Array:
    """log x, which is −inf at and below 0."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))
