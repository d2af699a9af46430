import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from admission_envs import read_requests, read_trace
from admission_envs.logs import limits
from admission_envs.logs.source.files import zstd
from tests.logs.test_formats import lines_of

LINES = [line + "\n" for line in lines_of("common")]
LOG, TIMES = "".join(LINES).encode(), list(range(0, 120, 3))


def zipped(*members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number, member in enumerate(members):
            archive.writestr(f"logs/{number}.log", member)
        archive.writestr("__MACOSX/._0.log", b"\0\1\2")
    return buffer.getvalue()


PACKINGS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zst": zstd.compress, "zip": zipped}
each_packing = pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)


@each_packing
def test_compression_is_told_from_the_content(requests_in, pack):
    assert requests_in(pack(LOG)).times.tolist() == TIMES
    halves = "".join(LINES[:9]).encode(), "".join(LINES[9:]).encode()
    assert requests_in(zipped(*halves) if pack is zipped else b"".join(map(pack, halves))).times.tolist() == TIMES
    with pytest.raises(ValueError, match="cut short"):
        requests_in(pack(LOG)[:-30])


@each_packing
def test_the_limits_count_what_is_unpacked(requests_in, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_LINES", 100)
    with pytest.raises(ValueError, match="past the limit"):
        requests_in(pack(LOG * 3))
    monkeypatch.setattr(limits, "MAX_BYTES", 10**6)
    with pytest.raises(ValueError, match="past the limit"):
        requests_in(pack(b"\0" * 2 * 10**6 + LOG))


@pytest.fixture
def rotated(tmp_path):
    (tmp_path / "access.log").write_text("")
    (tmp_path / "access.log.1").write_text(LINES[-1])
    (tmp_path / "access.log.2").write_text("".join(LINES[20:-1]))
    (tmp_path / "access.log.10.gz").write_bytes(gzip.compress("".join(LINES[:20]).encode()))
    (tmp_path / ".DS_Store").write_bytes(b"\0\1\2")
    return tmp_path


def test_a_folder_a_glob_or_a_list(rotated):
    for paths in (rotated, f"{rotated}/access.log*", rotated.glob("access*"), [rotated, rotated / "access.log.2"]):
        assert read_trace(paths).tolist() == TIMES
    with pytest.raises(FileNotFoundError, match="glob that matches"):
        read_trace(f"{rotated}/error*")


def test_files_that_are_not_one_log(rotated):
    (rotated / "copy.gz").write_bytes(gzip.compress((rotated / "access.log.2").read_bytes()))
    with pytest.raises(ValueError, match="would count twice"):
        read_trace(rotated)
    (rotated / "copy.gz").write_text("\n".join(lines_of("haproxy")))
    with pytest.raises(ValueError, match=r"copy.gz: its format is 'haproxy'.*access.log\*"):
        read_trace(rotated)


def test_the_limits_hold_over_all_files(rotated, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINES", 30)
    with pytest.raises(ValueError, match="past the limit of 30 lines"):
        read_trace(rotated)


def test_one_files_dates_settle_anothers(tmp_path):
    (tmp_path / "a.csv").write_text("time,duration_ms\n01/03/2026 00:00:00,5\n")
    (tmp_path / "b.csv").write_text("n,time\n7,28/02/2026 00:00:00\n")
    with pytest.warns(UserWarning, match="1 of 2 requests have no duration"):
        requests = read_requests(tmp_path)
    assert (requests.times[1], requests.durations[1]) == (86_400, 0.005)


def test_standard_input():
    program = "import admission_envs; print(admission_envs.read_trace('-').tolist())"
    result = subprocess.run(
        [sys.executable, "-c", program], input=gzip.compress(LOG), capture_output=True, env=os.environ
    )
    assert result.stdout.decode().strip() == str(list(map(float, TIMES)))


MOMENTS = [datetime(2026, 3, 2, 9) + timedelta(milliseconds=each) for each in (0, 979, 86_400_000)]


def test_parquet(tmp_path):
    inner = [{"took": timedelta(milliseconds=250), "tier": 1}] * 3
    frame = pl.DataFrame({"at": [each.replace(tzinfo=UTC) for each in MOMENTS], "http": inner, "tags": [[1]] * 3})
    frame.with_columns(pl.col("at").dt.convert_time_zone("Asia/Kolkata")).write_parquet(tmp_path / "a[1].parquet")
    requests = read_requests(tmp_path / "a[1].parquet", group="tier")
    assert requests.times.tolist() == [0, 0.979, 86_400]
    assert (requests.durations[0], requests.groups[0]) == (pytest.approx(0.25), "1")


def test_a_workbook(tmp_path):
    frame = pl.DataFrame({"date": [each.date() for each in MOMENTS], "time": [each.time() for each in MOMENTS]})
    for each in (frame, pl.DataFrame({"timestamp": MOMENTS})):
        each.with_columns(duration_ms=250).write_excel(tmp_path / "log.xlsx", position="B3")
        requests = read_requests(tmp_path / "log.xlsx")
        assert requests.times.tolist() == [0, 0.979, 86_400]
        assert set(requests.durations) == {0.25}
