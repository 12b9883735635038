"""The parts of local subset simulation, SSIS, ASSIS and SSER, without whole runs."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, tail
from jaxrel.active.bounds import PfBounds
from jaxrel.active.candidates import Candidates
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.hidden import HiddenRegions
from jaxrel.active.report import Outcome
from jaxrel.active.summary import Sampled
from jaxrel.active.verdicts import vouched_for
from jaxrel.methods.local.pca import principal_axes
from jaxrel.methods.sser.totals import bounds_of
from jaxrel.surrogates.chaos import Expansion
from jaxrel.surrogates.pls_pce import PlsPce
from jaxrel.surrogates.published_pls import blockwise_std
from jaxrel.surrogates.warped import Warping, on_own_scale, scaled
from jaxrel_kernels.polynomials import hermite_recurrence

pytestmark = pytest.mark.usefixtures("float64")
PAIR = rel.Normal(0.0, 1.0, shape=2)
POINTS = 2 * np.random.default_rng(0).standard_normal((40, 2))
MARGINS = 3 - POINTS @ [0.6, 0.8]


def test_a_warp_undoes_an_exponential_and_keeps_every_sign():
    warping = Warping(np.zeros(2), is_on=True)
    assert warping.renew(POINTS, np.expm1(MARGINS))
    np.testing.assert_allclose(scaled(warping.warp, np.expm1(MARGINS)), MARGINS, atol=0.01)
    values = np.array([-np.inf, -0.5, -1e-12, 0, 1e-12, 7, np.inf])
    back = on_own_scale(warping.warp, scaled(warping.warp, values))
    np.testing.assert_allclose(back, values, rtol=0.01)


def test_a_warp_is_chosen_again_when_a_value_passes_its_centre():
    warping = Warping(np.zeros(2), is_on=True)
    values = np.expm1(MARGINS)
    warping.renew(POINTS[1:], values[1:])
    assert not warping.renew(POINTS, values)
    assert warping.renew(POINTS, np.append(-5, values[1:]))
    assert not -5 < warping.warp.centre[0] < 0


@pytest.mark.parametrize("is_on", [True, False])
def test_values_stay_as_they_are_if_the_model_gains_nothing_or_warps_are_off(is_on):
    values = np.expm1(MARGINS)
    warping = Warping(np.zeros(2), is_on)
    warping.renew(POINTS, values, (lambda warped: warped - values) if is_on else None)
    np.testing.assert_allclose(scaled(warping.warp, values), values, rtol=1e-9)


def half_space_outcome(sampled_axis, modelled_axes, beta=5.0):
    """An estimate of P(u[axis] > beta), by a model that also knows of failure on other axes."""

    def predict(points):
        edges = [distance - points[:, axis] for axis, distance in modelled_axes.items()]
        return np.min(edges, axis=0), np.zeros(len(points))

    points = np.random.default_rng(0).standard_normal((1000, 2))
    points[:, sampled_axis] = beta + 0.2 * np.abs(points[:, sampled_axis])
    failures = Candidates(points, np.zeros(1000), *predict(points))
    bounds = PfBounds(*np.full(3, math.log(tail(beta))))
    sampled = Sampled(failures, 0.1, None, failures)
    return Outcome(bounds, 0.1, 100, rel.Status.OK, SimpleNamespace(predict=predict), sampled)


def design_of(g):
    return ExperimentalDesign(KEY, rel.Problem(rel.BlackBox(g), PAIR), None, None, False)


@pytest.mark.parametrize("hidden_distance", [4.0, np.inf])
def test_a_probe_that_fails_is_traced_and_must_be_accounted_for(hidden_distance):
    design = design_of(lambda u: min(5 - u[0], hidden_distance - u[1]))
    hidden = HiddenRegions(design, 4)
    blind = half_space_outcome(0, {0: 5})
    with design.running():
        design.begin_with(np.array([[5.1, 0]]))
        design.record_stage(0.0, *blind.bounds)
        was_surprised = hidden.surprise(lambda points: 5 - points[:, 0], 5.0)
    assert design.history[-1].n_calls == design.n_calls
    if hidden_distance == np.inf:
        assert not was_surprised
        assert 1 < design.n_calls <= 5
        assert hidden.checked(blind).status == rel.Status.OK
        return
    assert was_surprised
    outcome = hidden.checked(blind)
    assert outcome.status == rel.Status.HIDDEN_REGION
    assert tail(4.3) < math.exp(outcome.bounds.log_high)
    assert hidden.checked(half_space_outcome(1, {0: 5, 1: 4}, beta=4.0)).status == rel.Status.OK


def test_failure_that_the_model_knows_and_the_chains_missed_is_not_ok():
    design = design_of(lambda u: min(5 - u[0], 4 - u[1]))
    with design.running():
        design.begin_with(np.array([[5.1, 0], [0, 4.2]]))
    outcome = HiddenRegions(design, 0).checked(half_space_outcome(0, {0: 5, 1: 4}))
    assert outcome.status == rel.Status.HIDDEN_REGION
    assert math.exp(outcome.bounds.log_high) == pytest.approx(tail(4), rel=0.4)


@pytest.mark.parametrize(
    ("has_failure", "log_width", "is_ok"), [(True, 0.2, True), (True, 1, False), (False, 0, False)]
)
def test_a_wide_band_or_no_failed_call_is_not_vouched_for(has_failure, log_width, is_ok):
    outcome = Outcome(PfBounds(-9, -9 - log_width, -9 + log_width), 0.1, 9, rel.Status.OK, None)
    status = vouched_for(SimpleNamespace(has_failure=has_failure), outcome).status
    assert status == (rel.Status.OK if is_ok else rel.Status.POOR_SURROGATE)


def test_the_errors_of_boxes_that_share_a_fit_add_up():
    def box(n_expansions, omitted=0.0):
        local = SimpleNamespace(piece=SimpleNamespace(expansions=[None] * n_expansions))
        return SimpleNamespace(low=0.09, pf=0.1, omitted=omitted, high=0.11 + omitted, local=local)

    np.testing.assert_allclose(np.exp(bounds_of([box(1)] * 4)), [0.4, 0.36, 0.44])
    np.testing.assert_allclose(np.exp(bounds_of([box(2)] * 4)), [0.4, 0.38, 0.42])
    np.testing.assert_allclose(np.exp(bounds_of([box(2, 0.05)] * 4)), [0.4, 0.38, 0.62])


def test_the_published_variance_is_equation_5_5():
    random = np.random.default_rng(0)
    points, queries = random.standard_normal((2, 30, 3))
    direction = np.array([0.6, 0, 0.8])

    def derivatives(at):
        z = at @ direction
        basis = np.stack([np.ones(30), z, (z**2 - 1) / 2**0.5], axis=1)
        return basis, (at - points.mean(axis=0)) * (2 + 2**0.5 * z)[:, None]

    coefficients = np.array([3.0, 2, 1])
    noise = 0.1 * random.standard_normal(30)
    model = PlsPce(
        points=points,
        values=derivatives(points)[0] @ coefficients + noise,
        squeezes=np.zeros(3),
        directions=direction[:, None],
        mixing=np.eye(1),
        expansion=Expansion(
            recurrence=hermite_recurrence(2)[None],
            variables=np.zeros((3, 1), np.int32),
            degrees=np.arange(3, dtype=np.int32)[:, None],
            coefficients=coefficients,
        ),
        softness=np.float64(np.inf),
    )
    blocks = zip(derivatives(points), derivatives(queries), strict=True)
    leverages = sum(np.diag(b @ np.linalg.inv(a.T @ a) @ b.T) for a, b in blocks)
    expected = np.sqrt(noise @ noise / (30 - 3 - 3) * leverages)
    np.testing.assert_allclose(blockwise_std(model, queries), expected)


def test_pca_finds_the_axes_that_move_a_load():
    modes = np.random.default_rng(0).standard_normal((3, 12))
    problem = rel.Problem(lambda x: x["k"], {"u": rel.Normal(0.0, 1.0, shape=12), "k": 2.0})
    design = ExperimentalDesign(KEY, problem, None, None, False)
    axes = principal_axes(design, lambda x: x["k"] * np.tile(modes @ x["u"], 5), np.zeros(12))
    np.testing.assert_allclose(axes.T @ axes, np.eye(3), atol=1e-9)
    np.testing.assert_allclose(modes @ axes @ axes.T, modes, atol=1e-9)


def test_an_old_partition_has_no_bootstrap_values():
    boxes = rel.load(Path(__file__).parent / "samples" / "sser-v1.jaxrel").partition
    assert boxes.variance.shape == boxes.share.shape
    assert np.isnan(boxes.variance).all()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (rel.local_subset_simulation, {"preset": "papers"}, "preset"),
        (rel.local_subset_simulation, {"beta1": 2}, "beta1"),
        (rel.local_subset_simulation, {"beta0": "1"}, "beta0"),
        (rel.local_subset_simulation, {"pca": True}, "pca must be a function"),
        (rel.local_subset_simulation, {"pca": lambda _: 1.0}, "change with the inputs"),
        (rel.local_subset_simulation, {"pca": np.sin, "pls": False}, "pca needs PLS"),
        (rel.ssis, {"n_probes": -1}, "n_probes"),
        (rel.assis, {"shift": "no"}, "shift"),
        (rel.assis, {"preset": "paper", "random_directions": "no"}, "random_directions"),
        (rel.sser, {"global_fit": "no"}, "global_fit"),
        (rel.sser, {"max_calls": 0}, "evaluations"),
    ],
)
def test_a_bad_option_is_named_before_any_call(method, options, message):
    problem = rel.Problem(rel.BlackBox(lambda _: pytest.fail("called")), PAIR)
    with pytest.raises((TypeError, ValueError), match=message):
        method(KEY, problem, **options)
