"""What all commands share."""

import json
import re

import pytest
import typer

from bayesatten import Result, __version__
from bayesatten.cli import build_app
from bayesatten.cli.arguments import spread_lists

POINTS = "x,y\n0,0.1\n1,0.9\n2,2.1\n3,2.9\n4,4.2\n"
COMMANDS = typer.main.get_command(build_app()).commands


def test_help_lists_every_command_and_each_has_its_own(cli):
    listed = re.findall(r"^  ([a-z][a-z-]+)  ", cli("--help").stdout, re.M)
    assert listed == list(COMMANDS) and listed[0] == "demo"
    assert all(cli(name, "--help").stdout.startswith(f"Usage: bayesatten {name}") for name in listed)
    assert cli("--version").stdout.split() == ["bayesatten", __version__]


@pytest.mark.parametrize(
    ("command", "given", "spread"),
    [
        ("dispersion", "m --periods 1 2e1 --partials", "m --periods 1 --periods 2e1 --partials"),
        ("dispersion", "--periods 1 -2 m", "--periods 1 --periods -2 m"),
        ("tstar", "w --inventory a b --sample", "w --inventory a --inventory b --sample"),
        ("tstar", "--band 1 2 --inventory a w v", "--band 1 2 --inventory a w v"),
    ],
)
def test_one_flag_takes_many_values(command, given, spread):
    assert spread_lists(given.split(), COMMANDS[command].params) == spread.split()


def test_bad_input_ends_in_one_line(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "coefficients.csv").write_text(POINTS)
    (tmp_path / "link.csv").symlink_to("coefficients.csv")
    fit = ("polyfit", "--order", 1)
    cases = {
        (*fit, "absent.csv"): "absent.csv: no such file",
        (*fit, "link.csv", "--out", "."): "coefficients.csv: is an input of this run",
        (*fit, "link.csv", "--out", "link.csv/sub"): "link.csv: is a file, where --out needs a folder",
        (*fit, "link.csv", "--sigma", "nan"): "--sigma must be a finite number",
        ("report", "link.csv"): "link.csv: is damaged, or is not a result.nc",
    }
    for words, message in cases.items():
        status, stdout, stderr = cli(*words)
        assert (status, stdout, stderr.count("\n")) == (1, "", 1) and message in stderr
    assert (tmp_path / "coefficients.csv").read_text() == POINTS


def test_a_warning_reaches_the_terminal_the_result_and_the_report(cli, tmp_path):
    (tmp_path / "points.csv").write_text(POINTS + "the end\n")
    status, stdout, stderr = cli("polyfit", tmp_path / "points.csv", "--order", 1, "--out", tmp_path)
    assert status == 0 and stdout.endswith(f"Report: {tmp_path / 'report.html'}\n")
    result = Result.open(tmp_path)
    assert "line 7" in stderr and "line 7" in result.notes[0]
    assert json.loads(result.tree.attrs["versions"])["bayesatten"] == __version__

    assert cli("report", tmp_path / "result.nc", "--out", tmp_path / "again", "--figures", "pdf").status == 0
    page = (tmp_path / "again" / "report.html").read_text()
    assert "line 7" in page and page == (tmp_path / "report.html").read_text()
    assert len(list(tmp_path.glob("again/figures/*.pdf"))) == page.count("<img") > 0
