"""A journal gives the data that was stored, or says that it is damaged and how to go on."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel as rel
from helpers import KEY, U
from jaxrel.model import journal_format
from jaxrel.model.journal import Journal

SAMPLES = Path(__file__).parent / "samples"
SECTOR = 512
PAGE = 4096
ROW = 40  # The least bytes that a call takes, in either format.


def run(path, seen, dimension=2, n_samples=300):
    box = rel.BlackBox(lambda u: seen.append(u) or 1 - u[0], journal=path)
    return rel.monte_carlo(KEY, rel.Problem(box, [U] * dimension), n_samples=n_samples)


def calls_of(path, **options):
    x, values = rel.read_journal(path, **options)
    columns = x.values() if isinstance(x, dict) else [x]
    return [row.tobytes() for row in np.column_stack([*columns, values])]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Large enough for its table and its index to have several pages."""
    path = tmp_path_factory.mktemp("sound") / "journal"
    run(path, [])
    return path


def written(path, content):
    path.write_bytes(content)
    return path


def zeroed(content, start, size=SECTOR):
    return content[:start] + bytes(size) + content[start + size :]


def flipped(content, position, bit):
    return content[:position] + bytes([content[position] ^ 1 << bit]) + content[position + 1 :]


def assert_whole_or_refused(path, expected, most_lost):
    before = path.read_bytes()
    try:
        found = calls_of(path)
    except ValueError as error:
        assert "salvage=True" in str(error)  # noqa: PT017  Either outcome is right.
        found = calls_of(path, salvage=True)
        assert set(found) <= set(expected)
        assert len(found) >= len(expected) - most_lost
    else:
        assert found == expected
    assert path.read_bytes() == before


@settings(max_examples=300)
@given(st.randoms(use_true_random=True), st.booleans())
def test_a_flipped_bit_never_gives_other_data(sound, tmp_path, random, is_in_a_header):
    content = sound.read_bytes()
    position = random.randrange(len(content))
    if is_in_a_header:
        position += random.randrange(120) - position % PAGE
    path = written(tmp_path / "journal", flipped(content, position, random.randrange(8)))
    assert_whole_or_refused(path, calls_of(sound), most_lost=PAGE // ROW)  # One page's calls.


def test_no_zeroed_sector_gives_other_data_or_loses_more_than_its_own_calls(sound, tmp_path):
    content = sound.read_bytes()
    for start in range(0, len(content), SECTOR):
        path = written(tmp_path / "journal", zeroed(content, start))
        assert_whole_or_refused(path, calls_of(sound), most_lost=SECTOR // ROW + 2)


def test_a_zeroed_sector_in_format_1_is_noticed_too(tmp_path):
    content = (SAMPLES / "journal-v1.sqlite").read_bytes()
    expected = calls_of(SAMPLES / "journal-v1.sqlite")
    for start in range(0, len(content), SECTOR):
        path = written(tmp_path / "journal", zeroed(content, start))
        if not PAGE <= start < 2 * PAGE or start + SECTOR <= content.index(b'{"parts"'):
            assert_whole_or_refused(path, expected, most_lost=SECTOR // ROW + 2)
        else:  # It has only one copy of its description.
            with pytest.raises(ValueError, match="damaged"):
                rel.read_journal(path)


@settings(max_examples=150)
@given(st.randoms(use_true_random=True))
def test_a_run_replays_every_call_as_stored_or_refuses_the_file(sound, tmp_path_factory, random):
    content = sound.read_bytes()
    damaged = flipped(content, random.randrange(100, len(content)), random.randrange(8))
    path = written(tmp_path_factory.mktemp("run") / "journal", damaged)
    with contextlib.closing(sqlite3.connect(sound)) as file:
        description = journal_format.description_in(file, 2)
    with contextlib.suppress(ValueError), contextlib.closing(Journal(path, description)) as journal:
        x, values = rel.read_journal(sound)
        for digest, value in zip(journal_format.digests_of(x), values, strict=True):
            assert journal.find(digest)[0] == value


@pytest.mark.parametrize(
    "statement",
    ["DELETE FROM calls WHERE id = 7", "UPDATE calls SET value = zeroblob(8) WHERE id = 7"],
)
@pytest.mark.parametrize("dimension", [2, 600], ids=["short rows", "rows longer than a page"])
def test_a_run_resumes_from_the_salvaged_calls(tmp_path, statement, dimension):
    path = tmp_path / "journal"
    unbroken = run(path, [], dimension, n_samples=30)
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as file:
        file.execute(statement)
    before = path.read_bytes()
    seen = []
    with pytest.raises(ValueError, match=r"damaged.*call 7.*salvage=True.*copy_to"):
        run(path, seen, dimension, n_samples=30)
    assert len(calls_of(path, salvage=True, copy_to=tmp_path / "new")) == 29
    assert str(run(tmp_path / "new", seen, dimension, n_samples=30)) == str(unbroken)
    assert len(seen) == 1
    with pytest.raises(FileExistsError):
        rel.read_journal(path, salvage=True, copy_to=path)
    assert path.read_bytes() == before


@given(st.binary(max_size=200), st.integers(0, 9 * PAGE))
def test_a_file_that_ends_in_anything_is_refused_with_a_value_error(sound, tmp_path, tail, length):
    path = written(tmp_path / "journal", sound.read_bytes()[:length] + tail)
    with pytest.raises(ValueError, match=r"damaged|empty"):
        rel.read_journal(path)
    with contextlib.suppress(ValueError):
        assert set(calls_of(path, salvage=True)) <= set(calls_of(sound))


READER = """
import os, sys, tempfile, jaxrel as rel
if os.geteuid() == 0:  # Root may write anywhere.
    os.setuid(65534)
for path in sys.argv[1:]:
    assert not os.access(os.path.dirname(path), os.W_OK)
    print(len(rel.read_journal(path).values))
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_journal_in_a_read_only_folder_can_be_read(sound, tmp_path):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(SAMPLES / "journal-v1.sqlite", folder / "old")
        shutil.copy(sound, folder / "new #1?")
        # As a killed run leaves it: the latest change is in the log only.
        with contextlib.closing(sqlite3.connect(shutil.copy(sound, tmp_path / "live"))) as file:
            file.execute("DELETE FROM calls WHERE id > 250").connection.commit()
            for suffix in ("", "-wal"):
                shutil.copy(tmp_path / f"live{suffix}", folder / f"killed{suffix}")
        for path in folder.iterdir():
            path.chmod(0o444)
        folder.chmod(0o555)
        paths = [folder / each for each in ("old", "new #1?", "killed")]
        output = subprocess.check_output([sys.executable, "-c", READER, *paths])
    assert output.split() == [b"29", b"300", b"250"]


def test_reading_changes_nothing_in_a_writable_folder(tmp_path):
    path = Path(shutil.copy(SAMPLES / "journal-v1.sqlite", tmp_path))
    assert len(calls_of(path)) == len(calls_of(path, salvage=True)) == 29
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == (SAMPLES / path.name).read_bytes()
