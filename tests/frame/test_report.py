"""The parts that all reports share, and the page in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from bayesatten import InputError, Result
from bayesatten.report import page
from bayesatten.report.content import Report, Table
from bayesatten.report.drawing import ellipse, map_axes
from bayesatten.report.tables import formatted
from bayesatten.report.verdict import verdicts

NAME = r"<script>$\x$</script>"
LABELS = ["depth[A]", f"depth[{NAME}]", "noise"]
COVARIANCE = np.array([[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]])


class StoredFit:
    """A fit, as far as a result knows it."""

    def __init__(self, converged=True):
        self.converged = converged

    def to_datatree(self):
        values = xr.Dataset({"depth": ("event", [0.0, 0.0]), "noise": 0.0}, {"event": ["A", NAME]})
        matrix = (("parameter", "parameter2"), COVARIANCE)
        steps = {"logp": ("step", [-9, -2, -1.0]), "step_sigma": ("step", [4, 1, 1e-8])}
        groups = {
            "/": xr.Dataset(attrs={"converged": self.converged, "message": "out of steps", "iterations": 3}),
            "map": values,
            "matrices": xr.Dataset({"covariance": matrix, "correlation": matrix}, {"parameter": LABELS}),
            "history": xr.Dataset(steps),
        }
        return xr.DataTree.from_dict(groups)


def build(judged=("holds", "too narrow", "holds"), converged=True):
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, (2, 100))
    posterior = arviz.from_dict(
        {"posterior": {"depth": draws[..., :2], "noise": draws[..., 2]}},
        coords={"event": ["A", NAME]},
        dims={"depth": ["event"]},
    )
    numbers = {"shift": 0.1, "sd_ratio": [1, 0.5, 1.02], "r_hat": 1.0, "ess_bulk": 500.0, "ess_tail": 450.0}
    return Result.build(
        "test",
        tables={"main": pd.DataFrame({NAME: [NAME * 20], **{f"long_name_{n}_km": [1.5] for n in range(9)}})},
        fit=StoredFit(converged),
        posterior=posterior,
        comparison=pd.DataFrame({"verdict": judged, **numbers}, LABELS),
        settings={"file": NAME},
        notes=[NAME * 20],
    )


@pytest.fixture(autouse=True)
def own_content(monkeypatch):
    content = {"title": NAME, "answer": NAME, "units": {"depth": "km"}}
    monkeypatch.setattr(page, "report_of", lambda result: Report(headline=Table(result.table), **content))


def test_the_verdict_follows_the_comparison():
    def said(result, variables=None):
        return verdicts(result, Report("", "", variables=variables))

    assert [verdict.level for verdict in said(build(["holds"] * 3))] == ["good"]
    (failed,) = said(build())
    assert (
        failed.level == "bad" and "2 of 3" in failed.sentence and f"{LABELS[1]}, with 0.50" in failed.sentence
    )
    (narrowed,) = said(build(), ["noise"])
    assert narrowed.level == "good" and "1 fail (in depth)" in narrowed.sentence
    assert said(build(["holds"] * 3, converged=False))[0].sentence.startswith("Not converged: out of steps")
    assert "Not converged" in build(converged=False)._repr_html_()


def test_any_figure_can_be_had_by_name():
    figure = build().figure("ellipses")
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].get_ylabel() == "depth[A] (km)"
    with pytest.raises(InputError, match="it has comparison, ellipses, correlations, convergence, traces"):
        build().figure("absent")


def test_an_ellipse_holds_its_probability():
    points = ellipse(Figure().subplots(), [3, 4], COVARIANCE[:2, :2], 0.9).get_xydata() - [3, 4]
    squared = np.sum(points * np.linalg.solve(COVARIANCE[:2, :2], points.T).T, axis=1)
    np.testing.assert_allclose(stats.chi2(2).cdf(squared), 0.9)


def test_a_map_is_unbroken_at_the_date_line():
    ax = Figure().subplots()
    assert np.ptp(map_axes(ax, [59, 61], [179, -178])) == pytest.approx(3)
    assert ax.get_aspect() == pytest.approx(2)


def test_rounding_hides_neither_a_sigma_nor_the_digits_that_it_allows():
    frame = pd.DataFrame({"value": [1234.56789, 1000, 1100], "sigma": [0.0012, 0.002, 0.003]})
    assert formatted(frame, 5).rows[0] == ["1234.5679", "0.00120"]
    assert float(formatted(pd.DataFrame({"sigma_s": [20.5, 30, 1e-4]}), 5).rows[2][0]) == 1e-4


MEASURE = """<!doctype html><meta charset="utf-8"><pre></pre><script>
const found = {};
for (const width of [360, 1280]) {
  const frame = Object.assign(document.createElement("iframe"), {width, height: 800, srcdoc: REPORT});
  frame.onload = () => {
    const page = frame.contentDocument;
    found[width] = {
      title: page.querySelector("h1").textContent,
      scripts: page.scripts.length,
      requests: [...page.querySelectorAll("[src], link")].filter(e => !/^data:/.test(e.src)).length,
      images: [...page.images].filter(image => image.naturalWidth > 0).length,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    };
    document.querySelector("pre").textContent = JSON.stringify(found);
  };
  document.body.append(frame);
}
</script>"""


def test_the_page_shows_in_a_browser_at_phone_and_laptop_width(tmp_path):
    report = page.render(build())
    assert "<script>" not in report and not re.search(r"https?:|url\(|@import", report)
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    (tmp_path / "frames.html").write_text(
        MEASURE.replace("REPORT", json.dumps(report).replace("<", r"\u003c"))
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path}/profile",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    command = [browser, *flags, "--dump-dom", (tmp_path / "frames.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    expected = {"title": NAME, "scripts": 0, "requests": 0, "images": 5, "overflow": 0}
    assert json.loads(html.unescape(re.search("<pre>(.*?)</pre>", shown)[1])) == {
        "360": expected,
        "1280": expected,
    }
