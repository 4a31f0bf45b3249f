import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.quiver import Quiver
from matplotlib.text import Text

from hpc_wxctl.core import wording
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.report.figures import draw_figures, goals_of, write_figures
from hpc_wxctl.report.rainfall import goal_figure, maps_figure
from hpc_wxctl.report.sheet import house_style

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def four_panels(outcome):
    with house_style():
        sheet = goal_figure(outcome, outcome.answers)
        sheet.savefig(io.BytesIO(), format="raw", dpi=30)
    return sheet


def drawn(panel, kind):
    return next(item for item in panel.collections if isinstance(item, kind))


def words(sheet):
    return " | ".join(text.get_text() for text in sheet.findobj(Text))


def test_two_norms_of_a_goal_make_the_papers_four_panels(outcome_of):
    sheet = four_panels(outcome_of({"norm_name": "l2"}, {}))
    titles = [panel.get_title("left") for panel in sheet.axes]
    assert titles == [
        "(a) ℓ2: p0",
        "(b) ℓ1: p1",
        "(c) Rainfall in the first 60 min",
        "(d) Violation",
    ]
    assert drawn(sheet.axes[0], QuadMesh).get_clim() == (-0.8, 0.8)
    assert [line.get_ydata().max() for line in sheet.axes[2].lines] == [10, 8, 8.5, 8.5]
    assert [line.get_ydata().max() for line in sheet.axes[3].lines[1:]] == [2, 0.5, 0.5]
    for label in ("ΔRHOT (kg m⁻³ K)", "Rainfall (mm)", "Height (km)", "Model: a test model"):
        assert label in words(sheet)


@pytest.mark.parametrize(
    ("shape", "labels"),
    [
        ((4, 6, 1), ("y (km)", "Height (km)", "y (km)")),
        ((4, 1, 6), ("x (km)", "Height (km)", "x (km)")),
        ((1, 4, 6), ("x (km)", "y (km)", "x (km)")),
        ((5, 1, 1), ("Height (km)", "ΔRHOT (kg m⁻³ K)", "y (km)")),
    ],
)
def test_a_field_is_drawn_along_the_axes_it_has(outcome_of, shape, labels):
    field, rainfall, _ = four_panels(outcome_of({}, shape=shape)).axes
    assert (field.get_xlabel(), field.get_ylabel(), rainfall.get_xlabel()) == labels


def stormy(outcome):
    """A 2.5 K anomaly at the second point along each axis, and winds of 1, 10 z/km and 3 m/s."""
    air = outcome.fields["RHOT"]
    ones, height = np.ones(air.values.shape), air.z[:, None, None]
    theta = 300 + ones * height / 100
    theta[1, 1, min(1, len(air.x) - 1)] += 2.5
    state = {"THETA": theta, "U": ones, "V": ones * height / 100, "W": 3 * ones}
    return replace(outcome, storm={name: replace(air, values=v) for name, v in state.items()})


def test_a_change_in_a_slice_is_drawn_over_the_temperature_and_the_wind(outcome_of):
    panel = four_panels(stormy(outcome_of({}))).axes[0]
    arrows = drawn(panel, Quiver)
    assert (arrows.U.tolist(), set(arrows.V)) == (pytest.approx(10 * arrows.Y), {3})
    lines = [item for item in panel.collections if not isinstance(item, QuadMesh | Quiver)]
    points = np.vstack([path.vertices for item in lines for path in item.get_paths()])
    assert np.abs(points - 0.75).max() == pytest.approx(0.5 * (1 - 1 / 2.5))  # the 1 K line
    assert (panel.get_xlim(), panel.get_ylim()) == ((0, 3), (0, 2))


def test_each_time_that_acts_has_a_panel_and_only_the_start_has_the_storm(outcome_of):
    early, late, *_ = four_panels(stormy(outcome_of({}, times=(0.0, 300.0, 600.0)))).axes
    assert [p.get_title("left") for p in (early, late)] == [
        "(a) 0 min, p0",
        "(b) 10 min, p0",
    ]
    cells = drawn(late, QuadMesh)
    assert (cells.get_clim(), cells.get_array().min()) == ((-0.8, 0.8), -0.6)
    assert [any(isinstance(c, Quiver) for c in p.collections) for p in (early, late)] == [
        True,
        False,
    ]


def test_a_map_has_the_wind_of_the_level_that_is_changed_most(outcome_of):
    outcome = stormy(outcome_of({}, shape=(3, 4, 5)))
    outcome.answers[0].changes["RHOT"][0, 2, 0, 0] = 5
    arrows = drawn(four_panels(outcome).axes[0], Quiver)
    assert (set(arrows.U), set(arrows.V)) == ({1}, {12.5})


def test_the_key_to_the_wind_stays_beside_a_large_map(outcome_of):
    sheet = four_panels(stormy(outcome_of({}, shape=(3, 4, 5))))
    (key,), below = sheet.axes[0].artists, sheet.axes[1].get_window_extent()
    x, y = sheet.axes[0].transAxes.transform((key.X, key.Y))
    assert (x < sheet.bbox.x1, y > below.y1) == (True, True)


def test_a_change_in_the_soil_is_drawn_downwards_with_no_wind(outcome_of):
    outcome = stormy(outcome_of({}))
    soil = {"RHOT": replace(outcome.fields["RHOT"], downward=True)}
    panel = four_panels(replace(outcome, fields=soil)).axes[0]
    assert (panel.get_ylabel(), panel.get_ylim()) == ("Depth (m)", (2000, 0))
    assert not any(isinstance(item, Quiver) for item in panel.collections)


def test_lone_sites_among_a_million_cells_stay_visible(outcome_of):
    outcome = outcome_of({}, shape=(1000, 1000, 1))
    panel = four_panels(outcome).axes[0]
    cells = drawn(panel, QuadMesh).get_array()
    assert (cells.min(), cells.max(), cells.size < 30_000) == (-0.6, 0.8, True)
    assert drawn(panel, PathCollection).get_offsets().tolist() == [[499.75] * 2, [0.25] * 2]
    assert panel.get_xlim() == panel.get_ylim() == (0, 500)


@pytest.mark.parametrize("outputs", [1, 7])
def test_a_python_models_outputs_are_numbered_and_not_called_rain(outcome_of, outputs):
    text = words(four_panels(outcome_of({}, shape=(1, 1, 1), surface=Surface.of_length(outputs))))
    assert "Output number" in text
    assert "x index" in text
    assert "Rain" not in text


def test_a_panel_of_one_flat_colour_is_left_out(outcome_of):
    outcome = outcome_of({}, shape=(3, 4, 5), variables=("RHOT", "QV"))  # QV does not change
    outcome.answers[0].verified[:] = outcome.nominal
    outcome.sensitivity["QV"][:] = 2
    with house_style():
        sheets = [sheet for _, sheet in draw_figures(outcome) if sheet]
    meshes = [c for sheet in sheets for p in sheet.axes for c in p.collections]
    ranges = [np.ptp(mesh.get_array()) for mesh in meshes if isinstance(mesh, QuadMesh)]
    assert (len(ranges), min(ranges) > 0) == (1 + 2 + 2 + 3, True)


def test_names_are_drawn_as_text_or_replaced_by_the_problems_number(outcome_of):
    names = [{"name": name, "goal": "$^$"} for name in (r"$\bad{$", "豪雨", "Ω" * 200)]
    with matplotlib.rc_context({"text.usetex": True}):
        text = words(four_panels(outcome_of(*names, variables=("$_$雨",), model="$\\ 雲$")))
    for expected in (r"\$\bad{\$", "ℓ1: problem 2", "ℓ1: problem 3", r"Δ\$_\$\u96e8"):
        assert expected in text


def test_infeasible_and_unverified_answers_are_marked(outcome_of):
    sheet = four_panels(outcome_of({"status": "infeasible", "verified": None}))
    assert "INFEASIBLE ℓ1: p0 (predicted)" in words(sheet)


def test_only_answers_to_the_same_goal_share_a_figure(outcome_of):
    outcome = outcome_of({}, {"upper": np.full(6, 9.0)}, {}, {}, {})
    names = [[answer.name for answer in group] for group in goals_of(outcome).values()]
    assert names == [["p0", "p2"], ["p3", "p4"], ["p1"]]


def test_a_3d_case_has_maps_and_sections_through_its_largest_change(outcome_of):
    with house_style():
        sheets = {name: s for name, s in draw_figures(outcome_of({}, shape=(3, 4, 5))) if s}
    assert list(sheets) == ["goal-1", "goal-1-sections", "goal-1-maps", "sensitivity"]
    assert "at x = 0.25 km" in words(sheets["goal-1-sections"])
    assert "At x = 2.25 km" in words(sheets["sensitivity"])
    change = drawn(sheets["goal-1-maps"].axes[2], QuadMesh).get_array()
    assert (change.min(), change.max()) == (-1.5, 1)


def test_a_goal_on_an_areas_total_has_its_outline_and_no_maps_of_a_violation(outcome_of):
    area = Surface(np.array([750.0, 1250]), np.array([250.0, 750, 1250]))
    outcome = outcome_of({"upper": np.full(6, np.inf)}, shape=(1, 6, 5), surface=area)
    outcome = replace(outcome, diagnostics={"outside": np.zeros(24)})
    with house_style():
        sheets = dict(draw_figures(outcome))
    titles = [panel.get_title("left") for panel in sheets["goal-1-maps"].axes]
    assert titles == ["(a) Uncontrolled", "(b) Controlled, ℓ1: p0", "(c) Change over the run"]
    corners = sheets["goal-1"].axes[0].patches[0].get_xy()
    assert (*corners.min(axis=0), *corners.max(axis=0)) == (0.25, 0.75, 1.25, 1.25)


def test_a_named_output_has_one_row_of_maps_under_its_meaning(outcome_of):
    longer = {"diagnostics": {"longer": np.arange(20.0)}}
    outcome = outcome_of(longer, shape=(1, 4, 5), diagnostics={"longer": np.ones(20)})
    surface = replace(outcome.surface, name="gust", meaning="highest wind")
    with house_style():
        sheet = maps_figure(replace(outcome, surface=surface), outcome.answers)
    titles = [panel.get_title("left") for panel in sheet.axes]
    assert titles == ["(a) Uncontrolled", "(b) Change", "(c) Change, longer run"]
    assert np.ptp([panel.get_position().y0 for panel in sheet.axes]) < 1e-9
    assert "Gust: the highest wind" in words(sheet)


def test_figures_of_an_earlier_report_go_and_the_users_own_stay(outcome_of, tmp_path):
    for name in ("goal-7.png", "refinement.pdf", "mine.png"):
        (tmp_path / name).touch()
    write_figures(outcome_of(), tmp_path)
    starts = {path.name: path.read_bytes()[:4] for path in tmp_path.iterdir()}
    assert starts == {"mine.png": b"", "sensitivity.png": b"\x89PNG", "sensitivity.pdf": b"%PDF"}


@pytest.mark.parametrize(
    ("written", "printed"),
    [("kg/m3*K", "kg m⁻³ K"), ("kg m-2 s-1", "kg m⁻² s⁻¹"), ("J/(kg K)", "J/(kg K)"), ("1", "")],
)
def test_units_are_typeset_without_changing_their_meaning(written, printed):
    assert wording.typeset(written) == printed
