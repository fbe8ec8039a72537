"""Priors files, waveform files and the limits on input."""

import gzip
import pickle
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesatten import InputError, InputWarning
from bayesatten.io import read_events, read_inventory, read_priors, read_waveforms


@dataclass(frozen=True)
class Noise:
    sd: float = 1.0


@dataclass(frozen=True)
class Priors:
    depth_sd_km: float = 5.0
    knots: int = 8
    range_km: tuple[float, float] | None = None
    family: Literal["normal", "student"] = "normal"
    noise: Noise = field(default_factory=Noise)

    def __post_init__(self):
        if self.depth_sd_km <= 0:
            raise InputError("depth_sd_km must be positive")


PRIORS = 'depth_sd_km = 2\nrange_km = [0, 30.5]\nfamily = "student"\n[noise]\nsd = 0.5\n'


def test_priors_are_read_over_their_defaults(tmp_path):
    (tmp_path / "p.toml").write_text(PRIORS, encoding="utf-16", newline="\r\n")
    assert read_priors(tmp_path / "p.toml", Priors) == Priors(2.0, 8, (0.0, 30.5), "student", Noise(0.5))
    assert read_priors(None, Priors, Priors(knots=3)).knots == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depht_sd = 1", "'depht_sd' is not a prior; the nearest is 'depth_sd_km'"),
        ("[noise]\nsdd = 1", "the nearest is 'noise.sd'"),
        ("depth_sd_km = -1", "must be positive"),
        ("depth_sd_km = nan", "depth_sd_km must be a number"),
        ("depth_sd_km = true", "depth_sd_km must be a number"),
        ("knots = 2.5", "knots must be a whole number"),
        ("range_km = [1]", "must be a list of 2 values"),
        ('family = "t"', '"normal" or "student"'),
        ("depth_sd_km = 0,5", "not valid TOML.*line 1"),
        ("knots = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_priors_are_refused(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=f"p.toml: .*{message}"):
        read_priors(tmp_path / "p.toml", Priors)


@settings(max_examples=200)
@given(st.integers(0, len(PRIORS)), st.integers(0, 8), st.text('[]{}=".,-e9\n n', max_size=5))
def test_damaged_priors_are_read_or_refused(tmp_path_factory, start, length, patch):
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_text(PRIORS[:start] + patch + PRIORS[start + length :])
    try:
        assert read_priors(path, Priors).depth_sd_km > 0
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.fixture
def records(tmp_path):
    folder = tmp_path / "séisme [2020] a"
    folder.mkdir()
    for station, name, form in (("A", "a [1].mseed", "MSEED"), ("B", "b é", "SAC"), ("C", "c.sac", "SAC")):
        obspy.Trace(np.arange(50, dtype="f4"), {"station": station}).write(str(folder / name), form)
    (folder / "c.sac.gz").write_bytes(gzip.compress((folder / "c.sac").read_bytes()))
    (folder / "c.sac").unlink()
    (folder / ".DS_Store").write_text("hidden")
    return folder


def stations(stream):
    return "".join(sorted(trace.stats.station for trace in stream))


@pytest.mark.filterwarnings("error::bayesatten.InputWarning")
def test_waveforms_come_from_files_folders_patterns_and_archives(records, tmp_path):
    assert stations(read_waveforms(records)) == "ABC"
    assert stations(read_waveforms([records / "a [1].mseed", records])) == "ABC"
    assert stations(read_waveforms(str(tmp_path / "*" / "[bc]*"))) == "BC"
    assert read_waveforms(records / "b é")[0].stats.source_file == str(records / "b é")
    (records / "c.sac.gz").unlink()
    for kind in ("zip", "gztar"):
        assert stations(read_waveforms(shutil.make_archive(tmp_path / "all", kind, records))) == "AB"


def test_a_bad_file_is_named_and_does_not_stop_the_others(records):
    (records / "notes.txt").write_text("not a seismogram")
    with pytest.warns(InputWarning, match="notes.txt: cannot be read as waveforms"):
        assert stations(read_waveforms(records)) == "ABC"
    unreadable = {}
    read_waveforms(records, unreadable)
    assert list(unreadable) == [str(records / "notes.txt")]
    for reader in (read_waveforms, read_inventory, read_events):
        with pytest.raises(InputError, match=r"notes\.txt: cannot be read as"):
            reader(records / "notes.txt")
    with pytest.raises(InputError, match="no file matches"):
        read_waveforms(records / "*.segy")


def test_a_pickle_is_not_opened(tmp_path):
    (tmp_path / "stream").write_bytes(pickle.dumps(obspy.Stream([obspy.Trace(np.zeros(3))])))
    with pytest.raises(InputError, match="Python pickle"):
        read_waveforms(tmp_path / "stream")


CAPPED = """
import resource, sys
from bayesatten import InputError
from bayesatten.io.table import Column, read_table
resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
for path in sys.argv[1:]:
    try:
        read_table(path, [Column("x"), Column("y")])
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_input_past_the_limits_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(5_000_000_000)
    (tmp_path / "packed").write_bytes(gzip.compress(b"1" * 10_000_000) * 500)
    (tmp_path / "long").write_text("x,y\n" + "1,2\n" * 2_000_001)
    (tmp_path / "wide").write_text("x,y\n" + "1," * 60_000)
    (tmp_path / "wordy").write_text(("x " * 900 + "\n") * 400)
    names = ["huge", "packed", "long", "wide", "wordy"]
    run = subprocess.run([sys.executable, "-c", CAPPED, *names], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    causes = [
        "bytes are more than the limit",
        "unpacks to more",
        "rows are more",
        "in one line",
        "no column for y",
    ]
    for line, name, cause in zip(run.stdout.splitlines(), names, causes, strict=True):
        assert line.startswith(name) and cause in line
