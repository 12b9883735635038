"""Programs in pieces, and the folder that keeps them."""

import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxrel as rel
from helpers import compilations
from jaxrel.compiling import cache, notice
from jaxrel.compiling.callout import callout
from jaxrel.compiling.description import described
from jaxrel.compiling.environment import digest_of
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import program_for, whole_program_for
from jaxrel.methods.subset_simulation import SubsetSimulation
from jaxrel.model.problem import traced


def nested(ask, limit, rows):
    """Loops and branches around calls, with a large array that is written while it is shared."""

    def trip(carry):
        count, total, table, unused = carry
        cases = [lambda: ask(total) + 1, lambda: total, lambda: jax.jit(ask)(ask(-total))]
        total = lax.switch(count % 3, cases)

        def write(row, table):
            return lax.dynamic_update_slice_in_dim(table, ask(table[row] + total)[None], row, 0)

        return count + 1, total, lax.fori_loop(0, count % 4, write, table), ask(unused)

    fresh = rows + 1
    start = jnp.int32(0), jnp.float32(1), fresh, jnp.ones(7)
    count, total, table, _ = lax.while_loop(lambda carry: carry[0] < limit, trip, start)
    return {
        "count": count,
        "total": total,
        "table": table,
        "fresh": fresh,
        "rows": rows,
        "one": 1.0,
    }


def by_callouts(limit, rows):
    return nested(lambda x: callout("halve", x, x), limit, rows)


@given(limit=st.integers(0, 9))
def test_pieces_give_what_one_program_does(limit):
    shapes = set()

    def answer(request, x):
        shapes.add((request, x.shape))
        return [np.asarray(x) / np.float32(2)]

    arguments = np.int32(limit), jnp.arange(40_000.0).reshape(4, -1)
    found = program_for(by_callouts, *arguments)(*arguments, answer=answer)
    expected = IN_ONE(*arguments)
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert all(isinstance(leaf, jax.Array) for leaf in found.values())
    assert ("halve", (7,)) not in shapes  # Nothing uses that answer.


IN_ONE = jax.jit(lambda limit, rows: nested(lambda x: x / 2, limit, rows))


def test_functions_that_differ_only_in_the_argument_that_they_use_are_told_apart():
    arguments = np.float32(1), np.float32(2)
    functions = lambda a, b: 3 * a, lambda a, b: 3 * b
    found = [whole_program_for(each, arguments, (), Effort.LEAST)(*arguments) for each in functions]
    assert found == [3, 6]


def test_functions_that_differ_only_in_an_array_are_told_apart():
    def sum_with(array):
        return program_for(lambda x: jnp.sum(x * array), 1.0)(1.0)

    assert [sum_with(np.full(5000, value, np.float32)) for value in (1, 2)] == [5000, 10_000]


def test_a_piece_keeps_its_side_effects():
    seen = []

    def printing(x):
        jax.debug.callback(seen.append, x)
        return x + 1

    assert program_for(printing, 1.0)(1.0) == 2
    jax.effects_barrier()
    assert seen == [1]


def test_only_what_is_ours_is_known_by_its_description():
    problem = rel.Problem(lambda u: 3 - u, rel.Normal(0.0, 1.0))

    def words(**options):
        return described(jax.tree.structure(SubsetSimulation.of(problem, n_samples=100, **options)))

    options = [{}, {"p0": 0.2}, {"kernel": "metropolis"}, {"adaptive": False}, {"spread": 0.5}]
    assert len({words(**each) for each in options} - {None}) == len(options)
    assert words(kernel=lambda key, point, spread: point) is None
    assert described(jax.tree.structure(traced(problem))) is None
    assert len({described(value) for value in (1, 1.0, True, "1", (1,), [1])}) == 6


def test_a_name_depends_on_the_settings():
    plain = digest_of("program")
    with jax.enable_x64(True):
        assert digest_of("program") != plain
    with jax.default_matmul_precision("bfloat16"):
        assert digest_of("program") != plain
    assert digest_of("program") == plain != digest_of("other")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXREL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


NAME = "a" * 64


def test_a_damaged_entry_is_not_used(folder):
    cache.keep(NAME, b"machine code")
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    assert cache.fetch(NAME) == b"machine code"
    for place in range(len(whole)):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            assert cache.fetch(NAME) is None
    path.with_stem("b" * 64).write_bytes(whole)
    assert cache.fetch("b" * 64) is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="permissions are those of POSIX")
def test_the_folder_is_private_or_unused(folder):
    cache.keep(NAME, b"machine code")
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]
    folder.chmod(0o777)
    cache.keep("b" * 64, b"more")
    assert cache.fetch(NAME) is None
    assert len(list(folder.iterdir())) == 1


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 32_000)
    monkeypatch.setattr(cache, "_bytes_until_look", 0)
    cache.keep(NAME, b"in use")
    (folder / "notes.txt").write_text("mine")
    for number in range(100):
        cache.keep(f"{number:064x}", bytes(900))
        os.utime(folder / f"{number:064x}.program", (number, number))
        assert sum(path.stat().st_size for path in folder.iterdir()) < 33_000
    assert cache.fetch(NAME) == b"in use"
    assert cache.fetch(f"{0:064x}") is None
    assert cache.fetch(f"{99:064x}") == bytes(900)
    assert (folder / "notes.txt").read_text() == "mine"


def test_the_switch_and_a_folder_that_cannot_be_made(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXREL_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path / "jaxrel" / "programs"
    (tmp_path / "file").touch()
    for choice in ("0", "off", str(tmp_path / "file" / "below")):
        monkeypatch.setenv("JAXREL_CACHE", choice)
        cache.keep(NAME, b"machine code")
        assert cache.fetch(NAME) is None
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


SCRIPT = """
import sys, jax, jaxrel as rel
from helpers import compilations
key = jax.random.key(0)
inputs = {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": rel.Gumbel(mean=2.0, std=0.3)}
problem = rel.Problem(lambda x: x["R"] - x["S"], inputs, correlation={("R", "S"): 0.2})
with compilations() as compiled:
    results = rel.subset_simulation(key, problem, n_samples=500), rel.sorm(problem)
print(*(repr(float(result.log_pf)) for result in results), sum("jaxrel" in x for x in compiled))
"""


@pytest.mark.thorough
def test_processes_share_the_folder_and_nothing_in_it_changes_a_result(folder):
    def outputs(n_processes, **settings):
        command = [sys.executable, "-c", SCRIPT]
        options = {"cwd": os.path.dirname(__file__), "env": os.environ | settings, "text": True}
        started = [
            subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(n_processes)
        ]
        return [process.communicate()[0].split() for process in started]

    first, beside = outputs(2)
    (again,) = outputs(1)
    for number, path in enumerate(sorted(folder.iterdir())):
        if number % 4 == 0:
            path.unlink()
        elif number % 4 == 1:
            path.write_bytes(path.read_bytes()[:-9])
    (mended,) = outputs(1)
    (without,) = outputs(1, JAXREL_CACHE="off")
    assert first[:2] == beside[:2] == again[:2] == mended[:2] == without[:2]
    assert int(again[2]) == 0 < int(mended[2]) < int(without[2])


@pytest.mark.parametrize(
    ("is_terminal", "progress", "n_messages"),
    [(True, None, 1), (False, None, 0), (False, True, 1), (True, False, 0)],
)
def test_whoever_waits_is_told_once(is_terminal, progress, n_messages, monkeypatch, capsys):
    monkeypatch.setattr(notice, "QUIET_SECONDS", 0)
    monkeypatch.setattr(notice, "is_interactive", lambda: is_terminal)

    def slow_to_trace(x):
        time.sleep(0.4)
        return x + 1

    with notice.one_call(progress):
        for shape in (1, 2):
            program_for(slow_to_trace, np.zeros(shape)).wait()
    assert capsys.readouterr().err.count("compiling") == n_messages
    with notice.one_call(True), compilations() as compiled:
        program_for(slow_to_trace, np.zeros(1)).wait()
    assert (capsys.readouterr().err, compiled) == ("", [])
