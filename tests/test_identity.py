"""Sweeps, checkpoints and journals tell any two studies apart, or refuse."""

import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, quietly, tail
from jaxrel.model import fingerprint
from jaxrel.model.contents import contents_of
from jaxrel.model.host_calls import _own_copy

pytestmark = pytest.mark.thorough
SAMPLES = Path(__file__).parent / "samples"
SIZES = {"n_runs": 2, "n_samples": 2000}


@dataclasses.dataclass
class Deck:
    k: float


class Solver:
    def __init__(self, k=0):
        self.k = k
        self.lock = threading.Lock()

    def g(self, u):
        return self.k - u


class Slotted:
    __slots__ = ("k",)

    def __init__(self, k):
        self.k = k


Grade = enum.Enum("Grade", ["LOW", "HIGH"])
Pair = collections.namedtuple("Pair", ["k", "name"])


def class_with(k):
    return type("Settings", (), {"k": k})


def class_that_sets(k):
    class Settings:
        def __init__(self):
            self.k = k

    return Settings


def function_with(k):
    def law():
        return None

    law.k = k
    return law


class Config(dict):
    __getattr__ = dict.__getitem__


@dataclasses.dataclass
class Secretive:
    k: float

    def __getstate__(self):
        return {}


KINDS = {
    "constructor": class_that_sets,
    "function's attribute": function_with,
    "keys as attributes": lambda k: Config(k=k),
    "path": lambda k: Path(f"deck{k}.inp"),
    "dataclass": Deck,
    "enum": Grade,
    "set": lambda k: {"a", "b", str(k)},
    "closure": lambda k: lambda: k,
    "default": lambda k: lambda k=k: k,
    "lambda": lambda k: (lambda u: 1 - u) if k == 1 else (lambda u: 1 + u),
    "jitted": lambda k: jax.jit(lambda u: k - u),
    "partial": lambda k: functools.partial(max, k),
    "object": Solver,
    "method": lambda k: Solver(k).g,
    "slots": Slotted,
    "class": class_with,
    "inherited": lambda k: type("Child", (class_with(k),), {})(),
    "namespace": lambda k: types.SimpleNamespace(k=k),
    "named tuple": lambda k: Pair(k, "beam"),
    "big integer": lambda k: 2**60 + k,
    "huge integer": lambda k: 10**400 + k,
    "complex": lambda k: complex(1, k),
    "decimal": decimal.Decimal,
    "date": lambda k: datetime.date(2030, 1, k),
    "bytes": lambda k: bytes([k]),
    "text or number": lambda k: "1.0" if k == 1 else 1.0,
    "keys": lambda k: {1: 0} if k == 1 else {"1": 0},
    "strings": lambda k: np.array(["a", str(k)]),
    "table": lambda k: pd.DataFrame({"limit": [k], "name": ["beam"]}),
    "scipy": lambda k: stats.norm(k),
    "histogram": lambda k: stats.rv_histogram(([1, k], [0, 1, 2]))(),
    "multivariate": lambda k: stats.multivariate_normal([0, k]),
    "distribution": lambda k: rel.Normal(2.0, **{"std" if k == 1 else "cov": 1.0}),
    "key": jax.random.key,
}


def assert_pfs_are(found, betas):
    for study, beta in zip(found.studies, betas, strict=True):
        standard_error = (tail(beta) / (SIZES["n_runs"] * SIZES["n_samples"])) ** 0.5
        assert float(study.pf) == pytest.approx(tail(beta), abs=4 * standard_error)


def swept(problem_for, values, **options):
    return rel.sweep(KEY, rel.monte_carlo, problem_for, {"k": values}, **SIZES, **options)


def boxed(k, seen=None, **settings):
    def g(u):
        if seen is not None:
            seen.append(k)
        return k - u

    return rel.Problem(rel.BlackBox(g, vectorized=True, **settings), U)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_tells_parameter_values_apart_and_knows_them_again(tmp_path, kind):
    seen = []
    for _ in range(2):
        seen.clear()
        values = [KINDS[kind](1), KINDS[kind](2)]
        found = swept(
            lambda k, first=values[0]: boxed(1 if k is first else 2, seen),
            values,
            checkpoint=tmp_path / "checkpoint",
        )
        assert_pfs_are(found, [1, 2])
        np.random.random()  # noqa: NPY002  SciPy's laws hold this generator.
    assert seen == []


def texts_of_all_kinds():
    return [contents_of(make(1)).text for make in KINDS.values()]


def test_another_process_gives_the_same_names():
    script = "import json, test_identity; print(json.dumps(test_identity.texts_of_all_kinds()))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "7"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert json.loads(output) == texts_of_all_kinds()


VALUES = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3) | st.binary(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.builds(Deck, inner),
    max_leaves=4,
)


@given(st.lists(VALUES, min_size=2, max_size=20))
def test_values_with_one_name_are_equal(values):
    by_name = {}
    for value in values:
        assert by_name.setdefault(contents_of(value).text, value) == value


@pytest.mark.parametrize(
    "values",
    [
        [object(), object()],
        [(x for x in "a")],
        [Solver(1), Solver(1)],
        [Secretive(1), Secretive(2)],
    ],
    ids=len,
)
def test_values_that_cannot_be_told_apart_are_refused_before_any_call(tmp_path, values):
    seen = []
    with pytest.raises((TypeError, ValueError), match="checkpoint cannot tell"):
        swept(lambda k: boxed(1, seen), values, checkpoint=tmp_path / "checkpoint")
    assert seen == []
    assert swept(lambda k: boxed(1), values).ok


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: rel.BlackBox(g, True)], ids=["jax", "box"])
def test_a_sweep_may_set_up_a_shared_object(wrap):
    solver = Solver()
    history = []

    def problem_for(k):
        solver.k = k
        history.append(k)
        return rel.Problem(wrap(solver.g), U)

    assert_pfs_are(swept(problem_for, [1.0, 2.0]), [1, 2])
    assert {type(k) for k in [solver.k, *history]} == {float}


def test_problem_for_may_refer_to_objects_that_raise_when_they_are_looked_at():
    config = Config(margin=0.0)
    donated = jnp.ones(3)
    donated.delete()

    def problem_for(k):
        return rel.Problem(lambda u: k + config.margin + donated.size - 3 - u, U)

    assert_pfs_are(swept(problem_for, [1.0, 2.0]), [1, 2])


def test_a_sweep_may_write_a_shared_file_or_make_a_folder_for_each_point(tmp_path):
    def with_shared_file(k):
        (tmp_path / "deck").write_text(str(k))
        box = rel.BlackBox(lambda u: float((tmp_path / "deck").read_text()) - u, vectorized=True)
        return rel.Problem(box, U)

    def with_own_folder(k):
        (tmp_path / str(k)).mkdir()
        return boxed(k, journal=tmp_path / str(k) / "journal")

    for problem_for in (with_shared_file, with_own_folder):
        assert_pfs_are(swept(problem_for, [1, 2]), [1, 2])


@pytest.mark.parametrize(
    ("capacity", "values"),
    [
        (lambda k: k - 1e9, [1e9 + 1, 1e9 + 2]),
        (lambda k: k - 2**60, [2**60 + 1, 2**60 + 2]),
        (lambda k: k if isinstance(k, float) else 0.0, [1.0, 2.0]),
        (lambda k: 2.0 if k is None else k, [1.0, None]),
    ],
    ids=["rounded", "overflowing", "no longer a float", "of mixed types"],
)
def test_a_parameter_that_tracing_would_change_is_not_traced(capacity, values):
    def problem_for(k):
        limit = capacity(k)
        return rel.Problem(lambda u: limit - u, U)

    assert_pfs_are(swept(problem_for, values), [1, 2])


def test_a_grid_of_scipy_laws(tmp_path):
    def studied(**options):
        laws = [stats.norm(1), stats.norm(2)]
        return swept(lambda k: rel.Problem(lambda x: x, k), laws, **options)

    assert_pfs_are(studied(), [1, 2])
    assert "norm(2)" in str(studied())
    assert_pfs_are(studied(checkpoint=tmp_path / "checkpoint"), [1, 2])
    before = (tmp_path / "checkpoint").read_bytes()
    assert_pfs_are(studied(checkpoint=tmp_path / "checkpoint"), [1, 2])
    assert (tmp_path / "checkpoint").read_bytes() == before


def test_points_with_different_black_boxes_cannot_share_a_journal(tmp_path):
    solver = Solver()
    shared = rel.Problem(rel.BlackBox(solver.g, journal=tmp_path / "j"), U)
    for problem_for in (
        lambda k: boxed(k, journal=tmp_path / "j"),
        lambda k: boxed(k, journal=tmp_path / "j", version=k),
        lambda k: setattr(solver, "k", k) or shared,
        lambda k: (tmp_path / "deck").write_text(str(k)) and shared,
    ):
        with pytest.raises(ValueError, match="share the journal"):
            swept(problem_for, [1, 2])
    assert not (tmp_path / "j").exists()


def test_points_that_differ_only_outside_a_black_box_share_its_journal(tmp_path):
    seen = []
    box = boxed(9, seen, journal=tmp_path / "j").g
    found = swept(lambda k: rel.Problem(rel.Series([box, lambda u: k - u]), U), [1, 2])
    assert_pfs_are(found, [1, 2])
    assert len(rel.read_journal(tmp_path / "j").values) == found.studies[0].n_calls


def test_a_parameter_of_a_system_cannot_also_reach_a_shared_journals_model_by_a_file(tmp_path):
    deck = tmp_path / "deck"
    box = rel.BlackBox(lambda u: float(deck.read_text()) - u, True, journal=tmp_path / "j")

    def problem_for(k):
        deck.write_text(str(k))
        return rel.Problem(rel.Series([box, lambda u: k + 5 - u]), U)

    with pytest.raises(ValueError, match="no longer gives a value"):
        swept(problem_for, [1, 2])
    x, values = rel.read_journal(tmp_path / "j")
    np.testing.assert_array_equal(values, 1 - x)


def series(c=5.0, kind=rel.Series, first=lambda u: 0.1 * (4 - u[0])):
    return rel.Problem(kind({"first": first, "second": lambda u: 10 * (c - u[1])}), [U, U])


def joint(c):
    return rel.Problem(
        rel.Series(lambda u: [0.1 * (4 - u[0]), 10 * (c - u[1])], names=["a", "b"]), [U, U]
    )


def with_box(c=5.0, version=None):
    return series(c, first=rel.BlackBox(lambda u: 1 - u[:, 0], vectorized=True, version=version))


def beside_a_box(g):
    return rel.Problem(rel.Series([boxed(9).g, g]), U)


def lone(g, inputs=U):
    return rel.Problem(g, inputs)


EDITS = {
    "component": (series(), series(3.2), "component 'second' has other values"),
    "joint": (joint(5.0), joint(3.2), "component 'b' has other values"),
    "logic": (series(), series(kind=rel.Parallel), "another study"),
    "beside a box": (with_box(), with_box(3.2), "component 'second' has other values"),
    "beyond float32": (
        beside_a_box(lambda u: 1 - (1e8 * u) ** 5 / 1e40),
        beside_a_box(lambda u: 1 - (1e8 * u) ** 5 / 32e40),
        "has other values",
    ),
    "beyond int32": (
        beside_a_box(lambda u: 210_000_000_000 * (1 - u)),
        beside_a_box(lambda u: 210_000_000_000 * (2 - u)),
        "has other values",
    ),
    "version": (with_box(version=1), with_box(version=2), "'first' had version=1, not 2"),
    "first version": (with_box(), with_box(version="b"), "version=None, not 'b'"),
    "tail": (
        lone(lambda u: jnp.where(u > 3.5, -1.0, 5 - u)),
        lone(lambda u: jnp.where(u > 3.5, 1.0, 5 - u)),
        "g has other values",
    ),
    "between the points": (
        lone(lambda u: jnp.where(u > 3.5, -1.0, 5 - u)),
        lone(lambda u: jnp.where(u > 3.6, -1.0, 5 - u)),
        "computes with other numbers",
    ),
    "input's tail": (
        lone(rel.BlackBox(lambda u: 1 - u, True), rel.Truncated(U, high=5.5)),
        lone(rel.BlackBox(lambda u: 1 - u, True), rel.Truncated(U, high=6.0)),
        "input 0 has another tail",
    ),
}


def studied(problem, path, method=rel.monte_carlo, **options):
    with quietly():
        return rel.replicate(KEY, method, problem, checkpoint=path, **SIZES, **options)


@pytest.mark.parametrize("edit", EDITS)
def test_a_checkpoint_refuses_an_edited_problem(tmp_path, edit):
    original, edited, words = EDITS[edit]
    path = tmp_path / "checkpoint"
    first = studied(original, path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        studied(edited, path)
    assert str(studied(original, path)) == str(first)
    assert path.read_bytes() == before


def test_a_flipped_bit_in_a_points_name_does_not_pass_its_runs_to_another(tmp_path):
    swept(boxed, [2, 3], checkpoint=tmp_path / "sound")
    content = (tmp_path / "sound").read_bytes()
    n_refused = 0
    for match in re.finditer(rb"(?<=\(k=)[23]", content):
        damaged = bytearray(content)
        damaged[match.start()] ^= 1
        (path := tmp_path / str(match.start())).write_bytes(damaged)
        try:
            assert_pfs_are(swept(boxed, [2, 3], checkpoint=path), [2, 3])  # in unused space
        except ValueError:
            n_refused += 1
            assert path.read_bytes() == damaged
    assert n_refused >= 8  # Each point's name is in two tables, and in the index of each.


def test_a_checkpoint_takes_a_formula_that_is_only_rearranged(tmp_path):
    first = studied(lone(lambda u: 2 - u**2), tmp_path / "checkpoint")
    assert str(studied(lone(lambda x: -(x * x) + 2.0), tmp_path / "checkpoint")) == str(first)


def test_a_checkpoint_tells_methods_and_options_apart_but_not_by_their_counters(tmp_path):
    n_runs = 0

    def method_for(share):
        def method(key, problem, n_samples, deck):
            nonlocal n_runs
            n_runs += 1
            return rel.monte_carlo(key, problem, n_samples=n_samples // share)

        return method

    path = tmp_path / "checkpoint"
    for _ in range(2):
        studied(boxed(1), path, method_for(1), deck=Deck(1))
    with pytest.raises(ValueError, match="its method holds other values"):
        studied(boxed(1), path, method_for(2), deck=Deck(1))
    with pytest.raises(ValueError, match="its deck holds other values"):
        studied(boxed(1), path, method_for(1), deck=Deck(2))
    with pytest.raises(TypeError, match="deck holds a generator"):
        studied(boxed(1), tmp_path / "new", method_for(1), deck=(x for x in "a"))
    assert n_runs == 2


def test_runs_of_format_1_serve_only_the_point_that_made_them(tmp_path):
    """The sample's two sweeps were over a Path and a Deck, and stored only their first points."""
    path = shutil.copy(SAMPLES / "checkpoint-objects-v1.sqlite", tmp_path)
    seen = []
    found = swept(lambda k: boxed(int(k.name), seen), [Path("2"), Path("1")], checkpoint=path)
    assert_pfs_are(found, [2, 1])
    assert set(seen) == {1, 2}

    def problem_for(k):
        return rel.Problem(lambda u: k.k - u, U)

    before = Path(path).read_bytes()
    assert_pfs_are(swept(problem_for, [Deck(1)], checkpoint=path), [1])
    assert Path(path).read_bytes() == before
    assert_pfs_are(swept(problem_for, [Deck(2), Deck(1)], checkpoint=path), [2, 1])


@functools.partial(jax.tree_util.register_dataclass, data_fields=["w", "f"], meta_fields=["depth"])
@dataclasses.dataclass
class Network:
    w: dict
    f: object = jax.nn.relu
    depth: int = 1


def test_a_constant_may_be_a_pytree():
    weights = {"w": jnp.ones(2), "b": np.float64(0)}
    network = Network(weights)
    others = [
        Network(weights | {"b": 1.0}),
        Network({"w": weights["w"], "c": weights["b"]}),
        Network(weights, jnp.tanh),
        Network(weights, depth=2),
        weights,
    ]
    assert len(set(map(fingerprint.digest, [network, *others]))) == 6
    copy = _own_copy(network)
    assert fingerprint.digest(copy) == fingerprint.digest(network)
    assert (type(copy.w["w"]), copy.f) == (np.ndarray, jax.nn.relu)
    assert fingerprint.digest(np.ones(2)) == "an array [2] with hash 5f07eef034c5a21f"
