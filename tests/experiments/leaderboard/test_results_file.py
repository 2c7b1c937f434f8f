import json
import math
import zlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from exactgym import InputError
from exactgym.experiments.leaderboard import read_results
from exactgym.experiments.leaderboard.results_file import Journal
from tests.experiments.leaderboard.fakes import record, unscored

RECORDS = (
    record("a", 1 / 3).model_copy(update={"curve": ((0, math.inf), (8, 0.1))}),
    record("β\n", 2.0, margin=0.1, blocks=[1.0, 3.0], optimum=0.0),
    unscored("c", "failed", "a file named \udcff"),
)
KEYS = [each.key for each in RECORDS]


def write(path):
    journal = Journal(path)
    journal.begin({"episodes": 100}, KEYS, KEYS)
    for each in reversed(RECORDS):
        journal.add(each)
    return path


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    return write(tmp_path_factory.mktemp("results") / "good.jsonl")


def test_records_come_back_as_written_in_the_order_of_the_run(good):
    found = read_results(good)
    assert (found.records, found.settings, found.missing) == (RECORDS, {"episodes": 100}, 0)


def test_a_file_of_the_first_version_still_reads():
    found = read_results(Path(__file__).with_name("results-v1.jsonl"))
    assert (found.agents, found.missing) == (("oracle", "naive", "ppo", "<b>x", "=1+1"), 0)
    naive = found.records[1].score
    assert naive.optimal_cost == pytest.approx(19882.4871018, rel=1e-9)
    assert naive.interval[0] < 21822.4283393 - 19882.4871018 < naive.interval[1]


def test_every_line_is_strict_json(good):
    lines = [
        json.loads(line, parse_constant=pytest.fail) for line in good.read_bytes().splitlines()
    ]
    assert lines[-1]["score"]["gap"] == pytest.approx(1 / 300)


@given(place=st.floats(0, 1), byte=st.integers(0, 255))
def test_a_damaged_byte_costs_only_the_lines_that_it_touches(good, place, byte):
    content = bytearray(good.read_bytes())
    content[int(place * (len(content) - 1))] = byte
    damaged = good.with_name("damaged.jsonl")
    damaged.write_bytes(content)
    kept = Journal(damaged).earlier.values()
    assert len(kept) >= len(RECORDS) - 2  # A lost line break joins two lines.
    assert all(each in RECORDS for each in kept)


@given(place=st.floats(0, 1))
def test_a_file_cut_off_anywhere_keeps_its_whole_lines_and_can_be_added_to(good, place):
    content = good.read_bytes()
    content = content[: int(place * len(content))]
    cut = good.with_name("cut.jsonl")
    cut.write_bytes(content)
    assert len(Journal(cut).earlier) >= content.count(b"\n") - 1
    assert read_results(write(cut)).records == RECORDS


def test_a_job_that_a_later_run_means_to_redo_loses_its_record(tmp_path):
    path = write(tmp_path / "results.jsonl")
    Journal(path).begin({}, KEYS, KEYS[:1])
    found = read_results(path)
    assert (found.records, found.missing) == (RECORDS[1:], 1)


@pytest.mark.parametrize("content", [b"my thesis", b'{"format": 1}\n', b"\xff\x00", b"[" * 10**5])
def test_another_kind_of_file_is_refused_and_replaced_only_on_request(content, tmp_path):
    path = tmp_path / "precious"
    path.write_bytes(content)
    with pytest.raises(InputError, match="not an exactgym results file"):
        Journal(path)
    assert path.read_bytes() == content
    Journal(path, overwrite=True).begin({}, [], [])
    assert read_results(path).records == ()


def test_a_later_version_is_refused_by_number(tmp_path):
    entry = {"format": "exactgym-results", "version": 99}
    entry["checksum"] = zlib.crc32(json.dumps(entry, separators=(",", ":")).encode())
    (tmp_path / "later").write_text(json.dumps(entry))
    with pytest.raises(InputError, match="version 99"):
        read_results(tmp_path / "later")


def test_a_path_that_cannot_be_used_gets_a_clear_error(tmp_path, good):
    with pytest.raises(InputError, match="does not exist"):
        read_results(tmp_path / "missing")
    with pytest.raises(InputError, match="path"):
        read_results(3)
    with pytest.raises(InputError, match="is not a file"):
        Journal(tmp_path)
    with pytest.raises(InputError, match="cannot write"):
        Journal(good / "below").begin({}, [], [])
