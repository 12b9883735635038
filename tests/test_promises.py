"""What was released keeps working, and what it stored opens whole. Additions are free."""

import json
import shutil
from pathlib import Path

import pytest

import jaxrel as rel
import promises
from helpers import KEY, tail_problem

SAMPLES = Path(__file__).parent / "samples"
RELEASES = [json.loads(path.read_text()) for path in sorted(SAMPLES.glob("interface-*.json"))]
FILES = {name: digest for release in RELEASES for name, digest in release["files"].items()}
# A fixed step gave wrong results for a noisy g. A smooth g still gets 1e-4, and so does a caller
# who asks for it.
CORRECTED_DEFAULTS = {
    f"jaxrel.{name}: step has the default ['None'], not ['0.0001']" for name in ("form", "sorm")
}


def faults_in(released, current):
    """How a function with the `current` parameters would break a call of the `released` one."""
    before = [words.split(" ", 2) for words in released]
    now = [words.split(" ", 2) for words in current]
    by_name = {name: (kind, default) for name, kind, *default in now}
    kinds = {kind for _, kind, *_ in now}
    for position, (name, kind, *default) in enumerate(before):
        if kind.startswith("VAR"):
            # Options that were passed on may instead be spelled out.
            if kind not in kinds and not (kind == "VAR_KEYWORD" and len(now) >= len(before)):
                yield f"*{name} is gone"
        elif name not in by_name:
            yield f"{name} is gone"
        elif by_name[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {by_name[name][0]}"
        elif kind != "KEYWORD_ONLY" and list(by_name).index(name) != position:
            yield f"{name} has moved"
        elif default and by_name[name][1] != default:
            yield f"{name} has the default {by_name[name][1]}, not {default}"
    old_names = {name for name, *_ in before}
    for name, kind, *default in now:
        if not (name in old_names or default or kind.startswith("VAR")):
            yield f"{name} is new, and required"


def broken_promises(released, current):
    for name, promised in released.items():
        if name not in current:
            yield f"{name} is gone"
        elif isinstance(promised, list) and isinstance(current[name], list):
            yield from (f"{name}: {fault}" for fault in faults_in(promised, current[name]))
        elif promised != current[name]:
            yield f"{name} is {current[name]}, not {promised}"


def test_every_released_name_parameter_field_and_flag_is_kept():
    current = promises.interface(SAMPLES)
    assert RELEASES
    for release in RELEASES:
        assert set(broken_promises(release["interface"], current)) <= CORRECTED_DEFAULTS


@pytest.mark.parametrize(
    ("changed", "is_kept"),
    [
        (lambda a, b=1, new=0, *, c=2, other=3: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b=1, *, c=2, new: 0, False),
        (None, False),
    ],
)
def test_additions_pass_and_breaks_fail(changed, is_kept):
    released = {"f": promises.parameters_of(lambda a, b=1, *, c=2: 0)}
    current = {"f": promises.parameters_of(changed)} if changed else {"g": released["f"]}
    assert (not list(broken_promises(released, current))) == is_kept


@pytest.mark.parametrize("name", FILES)
def test_a_released_file_is_unchanged_and_opens(name, tmp_path):
    """Each format's own tests check the values."""
    path = shutil.copy(SAMPLES / name, tmp_path)
    if name.endswith(".jaxrel"):
        assert "status" in str(rel.load(path))
    elif name.startswith(("journal", "responses")):
        assert len(rel.read_journal(path).values) > 0
    elif name == "checkpoint-v1.sqlite":  # The others need their studies, which their tests have.
        options = {"n_runs": 5, "n_samples": 1000, "checkpoint": path}
        assert rel.sweep(KEY, rel.monte_carlo, tail_problem, {"beta": [1, 2]}, **options).ok
    assert promises.hashes_of(tmp_path) == {name: FILES[name]}
