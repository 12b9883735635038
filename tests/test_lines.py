"""Line sampling and directional sampling, and the search for roots that they share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import KEY, assert_mean_is, quietly, recording, tail, thorough
from jaxrel.methods.lines import LineSearch
from jaxrel.model.batched import BatchedModel
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.model import Model

BOTH = [rel.line_sampling, rel.directional_sampling]
PLANE = rel.Normal(0.0, 1.0, shape=2)


def polynomial(x):
    return x["sign"] * jnp.prod(x["u"] - x["roots"])


@jax.jit
def along_a_line(sign, roots, first_position):
    problem = rel.Problem(polynomial, {"u": rel.Normal(0.0, 1.0), "sign": sign, "roots": roots})
    model = Model(BatchedModel(problem), Calls.zero())
    search = LineSearch(
        model, lambda t: t[:, None], jnp.ones(1, bool), jnp.ones(()), 1e-3, -jnp.inf, np.inf
    )
    knots, _ = search.knots_from(first_position[None])
    return search.integrals(search.cells_of(knots))


@given(
    sign=st.sampled_from([-1.0, 1.0]),
    first_root=st.floats(-6, 3),
    gaps=st.tuples(st.floats(1.01, 3), st.floats(1.01, 3)),
    first_position=st.floats(-3, 3),
)
def test_every_root_on_a_line_is_found(sign, first_root, gaps, first_position):
    roots = np.cumsum([first_root, *gaps])
    beyond = stats.norm.sf(roots)
    if sign < 0:
        exact = beyond[0] - beyond[1] + beyond[2]
    else:
        exact = stats.norm.cdf(roots[0]) + beyond[1] - beyond[2]
    found = along_a_line(sign, roots, first_position)
    assert np.exp(found.log_pf[0]) == pytest.approx(exact, rel=3e-3)


def assert_is_sound(runs, truth, error=0.0):
    """Unbiased, nearly always ok, and with intervals that cover no less than they claim."""
    assert_mean_is(runs.pf, truth, error=error, bias=0.003, resolution=0.01)
    assert np.mean(runs.ok) >= 0.97
    low, high = runs.interval()
    covers = (low <= truth + 2 * error) & (truth - 2 * error <= high)
    assert covers.mean() >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(covers))


@pytest.mark.parametrize(
    ("method", "name"),
    [
        thorough(rel.line_sampling, "truss"),
        thorough(rel.line_sampling, "short_column"),
        (rel.directional_sampling, "four_branch"),
        thorough(rel.directional_sampling, "hidden_branch"),
    ],
)
def test_benchmarks(method, name):
    benchmark = rel.problems.get(name)
    runs = rel.replicate(KEY, method, benchmark.problem, n_runs=100).runs
    assert_is_sound(runs, benchmark.reference_pf, benchmark.reference_error)


SHAPES = {
    "two sides": (lambda u: 3 - jnp.abs(u[0]), 2 * tail(3)),
    "a band": (lambda u: (u[0] - 3) * (u[0] - 3.2), tail(3) - tail(3.2)),
    "a thin band with no slope": (
        lambda u: jnp.where(jnp.abs(u[0] - 2.2) < 0.2, -1.0, 1.0),
        tail(2) - tail(2.4),
    ),
    "a corner": (lambda u: jnp.maximum(2 - u[0], 1 - u[1]), tail(2) * tail(1)),
    "a disc": (lambda u: (u[0] - 3) ** 2 + u[1] ** 2 - 1, stats.ncx2.cdf(1, 2, 9)),
    "a jump": (lambda u: jnp.ceil(3 - u[0]), tail(3)),
}


def any_shape(x):
    return jax.lax.select_n(x["case"][0], *(g(x["u"]) for g, _ in SHAPES.values()))


@pytest.mark.thorough
@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("shape", SHAPES)
def test_lines_that_cross_twice_or_never(method, shape):
    problem = rel.Problem(any_shape, {"u": PLANE, "case": np.array([list(SHAPES).index(shape)])})
    assert_is_sound(rel.replicate(KEY, method, problem, n_runs=50).runs, SHAPES[shape][1])


@pytest.mark.thorough
def test_a_plane_is_exact_and_a_poor_direction_is_mended():
    problem = rel.Problem(lambda u: 4 - u.sum() / 10**0.5, rel.Normal(0.0, 1.0, shape=10))
    result = rel.line_sampling(KEY, problem, start=rel.form(problem))
    assert float(result.pf) == pytest.approx(tail(4), rel=1e-4)
    assert result.cov < 2e-3

    options = {"direction": np.arange(10.0) % 2, "n_starts": 0}  # 45° off
    runs = rel.replicate(KEY, rel.line_sampling, problem, n_runs=100, **options).runs
    assert_is_sound(runs, tail(4))
    assert np.min(runs.direction.sum(axis=1)) / 10**0.5 > 0.99


@pytest.mark.thorough
def test_several_failure_regions_give_the_right_answer_or_a_status():
    benchmark = rel.problems.get("four_branch")
    found = rel.subset_simulation(KEY, benchmark.problem, n_samples=2000)
    for options in ({"n_samples": 80}, {"start": found, "max_calls": 20_000}):
        with quietly():
            runs = rel.replicate(
                KEY, rel.line_sampling, benchmark.problem, n_runs=60, **options
            ).runs
        low, high = runs.interval(0.999)
        assert np.all(~runs.ok | ((low < benchmark.reference_pf) & (benchmark.reference_pf < high)))


@pytest.mark.thorough
@pytest.mark.parametrize("method", BOTH)
def test_a_black_box_system_with_crashes(method):
    def margins(u):
        crashes = np.sin(1e6 * u[:, 0]) > 0.95
        return np.where(crashes[:, None], np.nan, np.stack([2 - u[:, 0], 2.5 - u[:, 0]], axis=1))

    system = rel.Series(rel.BlackBox(margins, vectorized=True), names=["near", "far"])
    result = method(KEY, rel.Problem(system, PLANE, on_nan="skip"))
    assert result.n_nan > 0.05 * result.n_calls
    assert float(result.pf) == pytest.approx(tail(2), rel=4 * float(result.cov))
    assert float(result.component_shares["near"]) == pytest.approx(1)
    assert float(result.component_shares["far"]) == pytest.approx(tail(2.5) / tail(2), abs=0.12)

    def breaks_down(u):
        return np.where(u[:, 0] > 2.3, np.nan, 2 - u[:, 0])

    with quietly():
        black_box = rel.BlackBox(breaks_down, vectorized=True)
        result = method(KEY, rel.Problem(black_box, PLANE, on_nan="skip"))
    assert result.status == rel.Status.NAN_NEAR_FAILURE
    assert result.interval()[0] < tail(2) < result.interval()[1]


@pytest.mark.thorough
@pytest.mark.parametrize("method", BOTH)
def test_calls_are_counted_and_the_budget_is_kept(method):
    seen = []
    problem = rel.Problem(recording(lambda u: 3 - u[0] - 0.1 * u[1] ** 2, seen), PLANE)
    options = {"n_starts": 0} if method is rel.line_sampling else {}
    with quietly():
        result = method(KEY, problem, max_calls=1500, target_cov=0.005, batch_size=48, **options)
    jax.effects_barrier()
    assert 1400 < result.n_calls == len(seen) <= 1500
    assert not result.ok


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"direction": [0.0, 0.0]}, "not all 0"),
        ({"direction": [1.0, 0.0, 0.0]}, "got shape"),
        ({"direction": {"u": 1.0}}, "direction must be"),
        ({"start": 3}, "start must be one result"),
        ({"n_starts": -1}, "n_starts must be"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.line_sampling(KEY, rel.Problem(rel.BlackBox(pytest.fail), PLANE), **options)
