import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from helpers import KEY, many_runs, quietly, tail_problem

SAMPLES = Path(__file__).parent / "samples"


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for left, right in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: many_runs(tail_problem(4), n_runs=3),
        lambda: rel.monte_carlo(KEY, tail_problem(9), n_samples=1000),
    ],
    ids=["pooled subset runs", "monte carlo without an estimate"],
)
def test_round_trip(make, tmp_path):
    with quietly():
        result = make()
    result.save(tmp_path / "result")
    loaded = rel.load(str(tmp_path / "result"))
    assert_identical(loaded, result)
    assert str(loaded) == str(result)
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


@pytest.mark.parametrize("name", ["subset", "pooled"])
def test_the_samples_of_format_1_open_whole(name, precision, tmp_path):
    result = rel.load(SAMPLES / f"{name}-v1.jaxrel")
    expected = json.loads((SAMPLES / "expected-v1.json").read_text())[name]
    found = {
        "pf": result.pf,
        "beta": result.beta,
        "cov": result.cov,
        "interval": result.interval(),
        "n_calls": result.n_calls,
        "shares": list(result.component_shares.values()),
    }
    if name == "subset":
        assert result.failure_samples["S"].dtype == np.float64
        found |= {
            "thresholds": result.thresholds[:3],
            "cdf": result.cdf([0.3, 1.0]),
            "posterior_mean": result.posterior().mean,
            "first_failure": [x[0] for x in result.failure_samples.values()],
        }
    else:
        found["n_failures"] = result.runs.n_failures
    assert found.keys() == expected.keys()
    for key, value in found.items():
        np.testing.assert_allclose(np.array(value, float), expected[key], rtol=1e-5)
    result.save(tmp_path / "again")
    assert_identical(rel.load(tmp_path / "again"), result)


@pytest.mark.parametrize("name", ["kriging", "local", "assis", "sser"])
def test_the_surrogate_samples_of_format_1_open_whole(name):
    result = rel.load(SAMPLES / f"{name}-v1.jaxrel")
    expected = json.loads((SAMPLES / "expected-surrogates-v1.json").read_text())[name]
    inputs = {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": rel.Uniform(2.0, 4.5)}
    surrogate = result.surrogate.for_problem(rel.Problem(lambda x: x["R"] - x["S"], inputs))
    found = {
        "pf": result.pf,
        "cov": result.cov,
        "interval": result.interval(),
        "n_calls": result.n_calls,
        "first_value": result.design.values[0],
        "last_high": result.history.high[-1],
        "prediction": surrogate.predict({"R": 4.2, "S": 4.1}),
    }
    for key, value in expected.items():
        np.testing.assert_allclose(np.array(found[key], float), value, rtol=1e-4)


def test_the_sis_sample_of_format_1_opens_whole():
    result = rel.load(SAMPLES / "sis-v1.jaxrel")
    expected = json.loads((SAMPLES / "expected-surrogates-v1.json").read_text())["sis"]
    found = [result.pf, *result.interval(), result.smoothing[0], result.failure_samples["R"][0]]
    np.testing.assert_allclose(np.array(found, float), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["estimate", "importance", "sorm"])
def test_the_samples_of_weights_and_design_points_open_whole(name):
    result = rel.load(SAMPLES / f"{name}-v1.jaxrel")
    expected = json.loads((SAMPLES / "expected-studies-v1.json").read_text())[name]
    points = result.design_points if name == "sorm" else result.failure_samples
    found = [result.pf, *result.interval(), result.n_calls, points["R"][0]]
    np.testing.assert_allclose(np.array(found, float), expected["numbers"], rtol=1e-5)
    assert all(words in str(result) for words in expected["shown"])


def test_the_sample_of_format_2_opens_whole():
    result = rel.load(SAMPLES / "skipped-v2.jaxrel")
    expected = json.loads((SAMPLES / "expected-v2.json").read_text())
    np.testing.assert_allclose(result.interval(), expected["interval"], rtol=1e-5)
    np.testing.assert_allclose(result.worst_case_interval(), expected["worst_case"], rtol=1e-5)
    assert result.n_nan == expected["n_nan"]


@pytest.mark.parametrize("name", ["system", "local", "assis", "sser"])
def test_the_surrogate_samples_of_format_3_open_whole(name):
    result = rel.load(SAMPLES / f"{name}-v3.jaxrel")
    expected = json.loads((SAMPLES / "expected-v3.json").read_text())[name]
    inputs = {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": rel.Uniform(2.0, 4.5)}
    surrogate = result.surrogate.for_problem(rel.Problem(lambda x: x["R"] - x["S"], inputs))
    found = [result.pf, *result.interval(), result.n_calls, result.fit_error, result.cdf(0.5)]
    found += [result.failure_samples["R"][0], *surrogate.predict({"R": 4.2, "S": 4.1})]
    found += result.component_shares.values()
    np.testing.assert_allclose(np.array(found, float), expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", ["subset", "update", "time", "system"])
def test_the_samples_of_format_4_open_whole(name):
    found = rel.load(SAMPLES / f"{name}-v4.jaxrel").to_dict()
    for key, value in json.loads((SAMPLES / "expected-v4.json").read_text())[name].items():
        assert found[key] == pytest.approx(value, rel=1e-4)
    assert found["run"]["versions"]["jaxrel"] == "0.1.0"


def test_a_stored_surrogate_keeps_the_step_of_a_discrete_input():
    inputs = {"u": rel.Normal(0.0, 1.0), "on": stats.bernoulli(0.3)}
    problem = rel.Problem(lambda x: 3.5 - x["u"] - 2 * x["on"], inputs)
    surrogate = rel.load(SAMPLES / "discrete-v3.jaxrel").surrogate.for_problem(problem)
    found = surrogate({"u": np.array([1.5, 1.5]), "on": np.array([0.0, 1.0])})
    np.testing.assert_allclose(found, [2, 0], atol=0.01)


def test_the_robust_sample_of_format_3_opens_whole():
    result = rel.load(SAMPLES / "robust-v3.jaxrel")
    expected = json.loads((SAMPLES / "expected-v3.json").read_text())["robust"]
    found = [result.pf, result.conditional(1.5), result.acceptance_rates[1]]
    np.testing.assert_allclose(np.array(found, float), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["lines", "directions"])
def test_the_samples_of_lines_open_whole(name):
    result = rel.load(SAMPLES / f"{name}-v2.jaxrel")
    expected = json.loads((SAMPLES / "expected-lines-v2.json").read_text())[name]
    found = [result.pf, *result.interval(), result.n_calls, getattr(result, f"n_{name}")]
    found += [result.failure_samples["R"][0], result.component_shares["bending"]]
    np.testing.assert_allclose(np.array(found, float), expected, rtol=1e-5)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = rel.load(SAMPLES / "subset-v1.jaxrel"), tmp_path / "result"
    path.write_text("old")

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_damage_anywhere_is_noticed_or_harmless(tmp_path):
    content, path = (SAMPLES / "subset-v1.jaxrel").read_bytes(), tmp_path / "result"
    intact, messages = rel.load(SAMPLES / "subset-v1.jaxrel"), []
    for place in range(0, len(content), 29):
        flipped = content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :]
        for spoiled in (content[:place], flipped):
            path.write_bytes(spoiled)
            try:
                assert_identical(rel.load(path), intact)
            except ValueError as error:
                messages.append(str(error))
    assert len(messages) > len(content) / 29
    assert all("is damaged" in message for message in messages)


def rewritten(path, change):
    with zipfile.ZipFile(SAMPLES / "subset-v1.jaxrel") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


@pytest.mark.parametrize(
    ("old", "new"), [(b'"version": 1', b'"version": 99'), (b"Subset", b"Future")]
)
def test_a_newer_file_asks_for_an_upgrade(tmp_path, old, new):
    with pytest.raises(ValueError, match=r"newer jaxrel.*Upgrade"):
        rel.load(rewritten(tmp_path / "result", lambda _, data: data.replace(old, new)))


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    pickled = (tmp_path / "objects.npy").read_bytes()
    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        rel.load(
            rewritten(tmp_path / "result", lambda name, data: pickled if name == "0.npy" else data)
        )
