import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize

import jaxrel as rel
from helpers import U, assert_mean_is, many_runs, tail

LINE = (np.arange(400) + 0.5) / 400


def test_variance_shares_match_the_exact_eigenvalues():
    # For exp(−|s − t|/l) on the unit interval, λ = 2l / (1 + (ωl)²) with ω + 2 atan(ωl) = kπ.
    length = 0.3
    roots = [
        optimize.brentq(lambda w, k=k: w + 2 * np.arctan(w * length) - k * np.pi, 0, 100)
        for k in range(1, 21)
    ]
    shares = np.cumsum(2 * length / (1 + (np.array(roots) * length) ** 2))
    field = rel.RandomField(U, LINE, correlation_length=length, n_terms=5)
    assert (field.dimension, field.variance_share) == pytest.approx((5, shares[4]), rel=1e-3)
    field = rel.RandomField(U, LINE, correlation_length=length, variance_share=0.95)
    assert field.dimension == np.argmax(shares >= 0.95) + 1

    nodes, weights = np.polynomial.legendre.leggauss(300)
    field = rel.RandomField(
        U, (nodes + 1) / 2, correlation_length=length, n_terms=5, weights=weights
    )
    assert field.variance_share == pytest.approx(shares[4], rel=1e-3)


@pytest.mark.parametrize(
    ("kernel", "at_one_length"),
    [
        ("exponential", 0.36788),
        ("squared_exponential", 0.36788),
        ("matern32", 0.48336),
        ("matern52", 0.52399),
        (lambda r: 1 / (1 + r * r), 0.5),
    ],
)
def test_all_terms_give_the_kernel_with_a_length_for_each_axis(kernel, at_one_length):
    points = [[0, 0], [2, 0], [0, 5], [0, 0]]
    field = rel.RandomField(U, points, correlation_length=[2, 5], kernel=kernel, variance_share=1)
    assert field.dimension == 3
    modes = field.from_normal(np.eye(3))
    np.testing.assert_allclose(
        (modes.T @ modes)[0], [1, at_one_length, at_one_length, 1], atol=2e-5
    )


def test_a_lognormal_field_has_its_marginals():
    means = np.array([2e5, 3e5, 1e5])
    marginal = rel.LogNormal(mean=means, cov=0.15)
    field = rel.RandomField(marginal, [0, 1, 2], correlation_length=2, variance_share=1)
    x = np.asarray(field.from_normal(np.random.default_rng(0).standard_normal((100_000, 3))), float)
    np.testing.assert_allclose([x.mean(axis=0), x.std(axis=0)], [means, 0.15 * means], rtol=0.01)
    assert np.corrcoef(np.log(x).T)[0, 2] == pytest.approx(np.exp(-1), abs=0.012)


@given(arrays(np.float64, 6, elements=st.floats(-5, 5)))
def test_round_trip(float64, u):
    field = rel.RandomField(
        rel.LogNormal(mean=1, cov=0.2), LINE[::10], correlation_length=0.2, n_terms=6
    )
    np.testing.assert_allclose(field.to_normal(field.from_normal(u)), u, atol=1e-9)


def test_a_symmetric_domain_gives_the_same_modes_despite_rounding():
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    fields = [
        rel.RandomField(U, grid + shift, correlation_length=0.5, n_terms=10) for shift in (0, 0.1)
    ]
    np.testing.assert_allclose(*(field.from_normal(np.ones(10)) for field in fields), atol=1e-5)


def test_a_field_as_an_input():
    points = LINE[::20]
    field = rel.RandomField(rel.Normal(10, 2), points, correlation_length=0.3, variance_share=1)
    problem = rel.Problem(
        lambda x: jnp.mean(x["strength"]) - x["load"], {"strength": field, "load": rel.Normal(4, 1)}
    )
    variance = 1 + 4 * np.exp(-abs(points[:, None] - points) / 0.3).mean()
    runs = many_runs(problem).runs
    assert_mean_is(runs.pf, tail(6 / np.sqrt(variance)), resolution=0.02)
    assert jax.tree.map(np.shape, dict(runs.failure_samples)) == {
        "strength": (400, 100, 20),
        "load": (400, 100),
    }


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correlation_length": -1}, "correlation_length"),
        ({"correlation_length": [1, 2]}, "correlation_length"),
        ({"n_terms": 4}, "n_terms"),
        ({"n_terms": 2, "variance_share": 0.9}, "not both"),
        ({"variance_share": 95}, "variance_share"),
        ({"kernel": "gauss"}, "kernel"),
        ({"kernel": lambda r: 2 + r}, "kernel"),
        ({"kernel": lambda r: 1 - r}, "not positive definite"),
        ({"weights": [1, 1]}, "weights"),
        ({"points": [0, np.nan]}, "points"),
        ({"points": np.arange(1e5)}, "GB"),
        ({"marginal": 3.0}, "marginal"),
    ],
)
def test_bad_fields_are_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.RandomField(**{"marginal": U, "points": [0, 2, 4], "correlation_length": 1, **options})
