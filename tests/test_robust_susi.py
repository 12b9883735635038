import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrel as rel
from helpers import KEY, assert_covers, assert_mean_is, quietly, tail
from jaxrel import record


def deceptive_or_plain(x):
    u, hidden = x["u"], rel.problems.get("hidden_branch").problem.g
    shapes = [
        hidden(u),
        x["beta"] - u[0],
        jnp.hypot(u[0] - 3, u[1]) - 0.5,
        1 + u[0] ** 2,
        jnp.ceil(3 - u[0]),
    ]
    return jnp.stack(shapes)[x["case"][0]]


def robust_runs(case, beta=0.0, **options):
    inputs = {"u": rel.Normal(0, 1, shape=2), "case": np.array([case]), "beta": beta}
    with quietly():
        return rel.replicate(
            KEY,
            rel.robust_susi,
            rel.Problem(deceptive_or_plain, inputs),
            n_runs=400,
            n_samples=1000,
            **options,
        ).runs


@pytest.mark.parametrize(
    ("case", "beta", "pf"),
    [
        (0, 0, 3.398660e-6),
        (1, 0.3, tail(0.3)),
        (1, 5, tail(5)),
        (2, 0, stats.ncx2.cdf(0.25, 2, 9)),
        (4, 0, tail(3)),
    ],
    ids=["hidden branch", "common", "plane", "bounded patch", "plateaus"],
)
def test_robust_susi(case, beta, pf):
    runs = robust_runs(case, beta)
    assert np.mean(runs.ok) > 0.95
    assert_mean_is(runs.pf, pf, bias=0.02, resolution=0.03)
    assert_covers(runs, pf)


def test_robust_susi_ends_at_scale_one_or_says_that_failure_is_impossible():
    runs = robust_runs(1, 5.0)
    assert np.all(runs.start_scale > 3)
    assert 5 <= runs.failure_samples["u"][..., 0].min() < 5.001
    runs = robust_runs(3)
    assert np.isnan(runs.pf).all()
    assert not runs.ok.any()
    assert np.all(runs.interval()[1] < 0.01)


SCALES = np.array([1.0, 1.1, 1.5, 2.0, 0.9, 20.0, np.nan])  # The last three are never covered.


def test_robust_susis_curve_over_the_scale():
    runs = robust_runs(1, 5.0)
    curves = np.asarray(runs.conditional(SCALES))
    for column, scale in enumerate(SCALES[:4]):
        assert_mean_is(curves[:, column], tail(5 / scale), bias=0.02, resolution=0.03)
    assert np.isnan(curves[:, 4:]).all()
    np.testing.assert_allclose(runs.grid[:, [0, -1]].T, [runs.start_scale, np.ones(400)], rtol=1e-6)
    assert np.isnan(robust_runs(3).conditional(SCALES)).all()


@pytest.mark.thorough
def test_a_starting_scale_is_kept_to_and_doubted_where_the_levels_do_not_nest():
    runs = robust_runs(1, 4.0, start_scale=2)
    assert np.all(runs.ok & (runs.start_scale == 2))
    curves, (low, high) = runs.conditional(SCALES), runs.conditional_interval(SCALES)
    for column, truth in enumerate(tail(4 / SCALES[:4])):
        assert_mean_is(curves[:, column], truth, bias=0.02, resolution=0.03)
        assert 0.91 < np.mean((low[:, column] <= truth) & (truth <= high[:, column])) < 0.99
    assert np.isnan([low[:, 4:], high[:, 4:]]).all()

    # Scaling moves a bounded patch off itself. The curve still ends at the corrected pf.
    runs = robust_runs(2, start_scale=2)
    assert np.mean(runs.status == rel.Status.NOT_MONOTONE) > 0.98
    np.testing.assert_allclose(runs.conditional(SCALES)[:, 0], runs.pf, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("start_scale", 0.5), ("start_scale", np.inf), ("start_scale", "large"), ("kernel", "gibbs")],
)
def test_bad_options_of_robust_susi_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        rel.robust_susi(KEY, rel.problems.get("linear").problem, **{name: value})


def test_a_robust_result_is_stored_and_an_older_one_has_no_curve(tmp_path):
    runs = robust_runs(1, 5.0)
    runs.save(tmp_path / "runs")
    loaded = rel.load(tmp_path / "runs")
    np.testing.assert_array_equal(loaded.conditional(SCALES), runs.conditional(SCALES))
    np.testing.assert_array_equal(loaded.acceptance_rates, runs.acceptance_rates)

    fields = record.encoded_fields(jax.device_get(runs))
    del fields["curve"], fields["chains"]
    older = type(runs)(**record.decoded_fields(type(runs), fields))
    np.testing.assert_array_equal(older.interval(), runs.interval())
    assert np.isnan(older.conditional(SCALES)).all()
    assert np.isnan(older.acceptance_rates).all()


@pytest.mark.thorough
def test_the_picture_of_the_curve_over_the_scale():
    result = jax.tree.map(lambda x: x[0], jax.device_get(robust_runs(1, 5.0)))
    ax = rel.plot.conditional(result, ax=Figure().subplots())
    scales, q = ax.lines[0].get_data()
    assert ax.get_xlabel() == "scale"
    np.testing.assert_array_less(np.abs(np.log(q / tail(5 / scales))), 4 * result.cov)
