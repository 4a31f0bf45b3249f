import html
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from hpc_wxctl.outcome import Probe, TradeOff, Trial
from hpc_wxctl.report import write_report
from hpc_wxctl.store.results import write_outcome

MARKUP = '<img src=x onerror="document.title=1"><b>$雨$ & {{7*7}}'
RAIN = np.array([1, 1, 1, 10, 1, 1])
BROWSER_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files"
)
# The page itself allows no script, so a second page frames it and reports what the browser made.
INSPECTOR = """<meta charset="utf-8"><iframe src="report.html" width="420" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.body.textContent = [
    page.querySelector('bdi').textContent,
    page.querySelectorAll('b, script').length,
    [...page.images].map(image => image.naturalWidth > 1000).join(),
    root.scrollWidth <= root.clientWidth,
  ].join('\\n')"></iframe>"""


def text_of(page):
    body = page.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


@pytest.fixture(scope="module")
def page(outcome_of, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    history = {
        "trials": (Trial(25, 1.0, 0.5), Trial(26, 1.4, 0.25)),
        "trade_off": (TradeOff(0, 1), TradeOff(1.4, 0)),
    }
    outcome = outcome_of(
        {"name": MARKUP, "goal": MARKUP, "notes": (MARKUP,), **history},
        {"goal": MARKUP, "norm_name": "l2", "verified_miss": 0.0},
        {"goal": MARKUP, "status": "infeasible", "notes": ("output 3 conflicts",)},
        model=f"built-in {MARKUP}",
        inputs={MARKUP: "ab12cd"},
        probes=(Probe("RHOT", (0.01, 0.1), (0.3, 0.1), (0.0, 0.1), 0.1),),
    )
    write_outcome(outcome, folder)
    return write_report(folder)


@pytest.mark.parametrize(("correlation", "box"), [(0.9, "finding"), (0.3, "note")])
def test_only_a_poor_guide_is_warned_of(outcome_of, tmp_path, correlation, box):
    notes = ("The verdict.", "What it leaves out.")
    outcome = outcome_of(notes=notes, guide_correlation=correlation, guide_seconds=1.0)
    write_outcome(outcome, tmp_path)
    page = write_report(tmp_path).read_text("utf-8")
    assert f'<p class="{box}">The verdict.' in page
    assert '<p class="note">What it leaves out.' in page


def test_the_page_opens_with_the_period_the_rain_before_and_after_and_where_it_rose(page):
    opening = text_of(page).partition("Each problem asks")[0]
    for expected in (
        "Rainfall in the first 60 min: 1 of 3 goals met 1. ",
        "These answers weren't checked on unseen",
        "peaks at 10.0 mm, at y = 1.75 km. Its mean over 6 cells is 2.50 mm",
        "Peak rainfall in the first 60 min 10.0 mm 8.50 mm goal: at most 8.00 mm down 15.0%",
        "The run is 0.500 mm from the goal: a miss of 0.250.",
        "8.50 mm down 15.0% from 10.0 mm 2.42 mm down 3.3% from 2.50 mm",
        "RHOT (density times potential temperature) changes by −0.300 K to +0.400 K, in 2 cells, "
        "and most at y = 0.25 km, z = 0.25 km.",
        "In 1 cell by up to 1.00 mm, at y = 0.25 km",
        "3. p2 Infeasible The goal is",
    ):
        assert expected in opening
    assert "periodic" not in opening


@pytest.mark.parametrize(
    "expected",
    [
        "1 y = 0.25 km, z = 0.25 km 0 min RHOT +0.800 kg m⁻³ K +0.400 K 57.1%",
        "p1 Rainfall in the first 60 min 10.0 mm 8.50 mm 2.50 mm 2.42 mm 1.00 mm",
        "on the linear model. output 3 conflicts",
        "the suggested step is 0.100",
        "Model runs 26",
        "Time for each run 0.500 s",
        "ab12cd",
    ],
)
def test_the_page_gives_sites_side_effects_cost_and_provenance(page, expected):
    assert expected in text_of(page)


def test_the_page_holds_every_figure_and_refers_to_nothing_outside(page):
    sources = re.findall(r'(?:src|href)="([^"#]{5})', page.read_text(encoding="utf-8"))
    assert sources == ["data:"] * 6
    assert len(list(page.parent.glob("figures/*.pdf"))) == 6


def test_chromium_shows_markup_as_text_and_every_figure_on_a_narrow_screen(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("chromium is not on the PATH")
    inspector = page.with_name("inspector.html")
    inspector.write_text(INSPECTOR)
    flags = [*BROWSER_FLAGS.split(), *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [browser, *flags, f"--user-data-dir={tmp_path}", "--dump-dom", inspector.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1])
    assert seen.strip().splitlines() == [MARKUP, "0", ",".join(["true"] * 6), "true"]


def test_a_case_without_problems_still_has_a_page(outcome_of, tmp_path):
    write_outcome(outcome_of(sensitivity={}, runs=0), tmp_path)
    assert "no problem has been solved" in text_of(write_report(tmp_path))


def test_the_opening_tells_of_rain_that_increased_only_outside_the_area(outcome_of, words_of):
    drier = {"verified": 0.8 * RAIN, "diagnostics": {"outside": np.array([1.3, 2])}}
    outcome = outcome_of(drier, sensitivity={}, diagnostics={"outside": np.array([1.0, 2])})
    said = "Nowhere in the area Outside the area: in 1 cell, by up to 0.300 mm"
    assert said in words_of(outcome)


@pytest.mark.parametrize(
    ("change", "outside", "said"),
    [
        ([0, 0, 0, -2, 0, 0], 0, "did not rise noticeably in any cell"),
        ([0.5, 0, 0, -2, 0, 0], 0.5, "gained 50% of what the others lost"),
        ([3, 0, 0, -2, 0, 0], 0, "so the total did not fall"),
    ],
)
def test_the_page_says_how_much_of_the_rain_was_moved(outcome_of, words_of, change, outside, said):
    answer = {"verified": RAIN + np.array(change), "diagnostics": {"outside": np.full(1, outside)}}
    assert said in words_of(outcome_of(answer, diagnostics={"outside": np.zeros(1)}))


def test_a_warning_stands_in_the_heading_and_before_any_figure(outcome_of, words_of):
    outcome = outcome_of({"tolerance": 0.3}, sensitivity={})
    surface = replace(outcome.surface, sampling="snapshots every 300 s", periodic="yx")
    opening = words_of(replace(outcome, surface=surface)).partition("Each problem asks")[0]
    assert "Sampled rainfall in the first 60 min: 1 of 1 goal met, with a warning" in opening
    assert "periodic along y:" in opening
    assert "snapshots every 300 s, not the rain that fell" in opening
    assert "Met as sampled" in opening
    assert 'them. rainfall = "exact" controls' in opening  # set as code, with no backticks
