import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, assert_mean_is, many_runs, tail

THREE = rel.Normal(0, 1, shape=3)
BETAS = np.array([2.0, 2.3, 2.6])
P = tail(BETAS)
PARTS = {name: (lambda u, i=i: float(BETAS[i]) - u[i]) for i, name in enumerate("abc")}
PAIRS = np.array([P[1] * P[2], P[0] * P[2], P[0] * P[1]])
TWO_OF_THREE = PAIRS.sum() - 2 * P.prod()


@pytest.mark.parametrize(
    ("system", "pf", "joint"),
    [
        (rel.Series(PARTS), 1 - np.prod(1 - P), P),
        (rel.Parallel(PARTS), P.prod(), [P.prod()] * 3),
        (rel.KOutOfN(2, PARTS), TWO_OF_THREE, PAIRS.sum() - PAIRS - P.prod()),
    ],
    ids=["series", "parallel", "two of three"],
)
def test_pf_and_shares_by_subset_simulation(system, pf, joint):
    study = many_runs(rel.Problem(system, THREE), n_runs=1000)
    assert_mean_is(study.runs.pf, pf, resolution=0.02)
    assert list(study.component_shares) == ["a", "b", "c"]
    for name, expected in zip("abc", joint, strict=True):
        assert_mean_is(study.runs.pf * study.runs.component_shares[name], expected, resolution=0.02)
        assert study.component_shares[name] == pytest.approx(expected / pf, abs=0.02)


def test_nested_systems_by_monte_carlo():
    pair = rel.Parallel(lambda u: {"right": 1 - u[2], "left": 0.5 - u[1]}, names=["left", "right"])
    result = rel.monte_carlo(KEY, rel.Problem(rel.Series({"<b>": PARTS["a"], "pair": pair}), THREE))
    both = tail(0.5) * tail(1)
    pf = 1 - (1 - P[0]) * (1 - both)
    assert result.pf == pytest.approx(pf, rel=4 * float(result.cov))
    expected = {"<b>": P[0], "pair": both}
    expected |= {
        f"pair/{name}": both + (tail(b) - both) * P[0] for name, b in [("left", 0.5), ("right", 1)]
    }
    assert result.component_shares == pytest.approx(
        {k: v / pf for k, v in expected.items()}, abs=0.008
    )
    assert "pair/left" in str(result)
    assert "&lt;b&gt;" in result._repr_html_()


def test_black_box_components_cost_no_further_calls(tmp_path):
    seen = []

    def two_margins(u):
        seen.append(u)
        return BETAS[:2] - u[:2]

    box = rel.BlackBox(two_margins, journal=tmp_path / "calls.sqlite")
    system = rel.Series([rel.Series(box, names=["a", "b"]), PARTS["c"]])
    result = rel.subset_simulation(KEY, rel.Problem(system, THREE), n_samples=1000)
    assert result.n_calls == len(seen) == 1900
    assert rel.read_journal(box.journal).values.shape == (1900, 2)
    failed = (result.failure_samples >= BETAS).mean(axis=0)
    assert [result.component_shares[name] for name in ("0/a", "0/b", "1")] == pytest.approx(failed)


def test_a_safe_nan_does_not_hide_another_components_failure():
    system = rel.Series([PARTS["a"], lambda u: jnp.nan * u[0]])
    result = rel.monte_carlo(KEY, rel.Problem(system, THREE, on_nan="safe"), n_samples=50_000)
    assert result.pf == pytest.approx(P[0], rel=4 * float(result.cov))
    assert result.n_nan == 50_000


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rel.KOutOfN(4, PARTS), "k must be"),
        (lambda: rel.Series([]), "needs components"),
        (lambda: rel.Series([1.0]), "must be a function"),
        (lambda: rel.Series(sum), "names="),
        (lambda: rel.Series(sum, names=["a", "a"]), "must differ"),
        (
            lambda: rel.Problem(rel.Series([rel.BlackBox(sum, journal="a.db")] * 2), THREE),
            "its own",
        ),
        (
            lambda: rel.monte_carlo(KEY, rel.Problem(rel.Series(jnp.abs, names=["a", "b"]), THREE)),
            r"each of \['a', 'b'\]",
        ),
    ],
)
def test_bad_systems_are_refused(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
