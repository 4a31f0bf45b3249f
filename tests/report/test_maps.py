from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib.quiver import Quiver

import hpc_wxctl as wx
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.core.wording import output_place
from hpc_wxctl.outcome import PEAK, Goal
from hpc_wxctl.store.results import write_outcome


def located(grid, west, south=-1.0, east_of=0.0, north_of=0.0):
    """A degree for every 5 km, from a corner that lies so many metres from the given one."""
    lon, lat = np.meshgrid(west + (east_of + grid.x) / 5000, south + (north_of + grid.y) / 5000)
    return replace(grid, lon=(lon + 180) % 360 - 180, lat=lat)


@pytest.fixture
def nested(outcome_of):
    """Controls on 12 km by 10 km across the date line; outputs on a finer grid 4 km inside it."""
    inner = Surface(250.0 * np.arange(9) + 250, 250.0 * np.arange(13) + 250)
    surface = located(inner, 179, east_of=4000, north_of=4000)
    outcome = outcome_of({}, shape=(2, 20, 24), variables=("MOMY", "RHOT"), surface=surface)
    outcome.answers[0].changes["RHOT"][0, 0, 3, 3] = 1
    faces = replace(outcome.fields["MOMY"], y=outcome.fields["MOMY"].y + 250)
    fields = {"MOMY": located(faces, 179), "RHOT": located(outcome.fields["RHOT"], 179)}
    return replace(outcome, fields=fields)


def test_the_files_and_the_api_carry_each_grids_longitude_and_latitude(nested, tmp_path):
    write_outcome(nested, tmp_path)
    results = wx.open_results(tmp_path)
    files = [xr.load_dataset(tmp_path / f"p0/{name}.nc") for name in ("perturbation", "rainfall")]
    for change, rain in (files, (results["p0"].perturbation, results["p0"].rainfall)):
        assert list(change.data_vars) == ["MOMY", "RHOT"]
        assert (change.RHOT.lon[0, 0], change.RHOT.lat[0, 0]) == pytest.approx((179.05, -0.95))
        assert change.MOMY.lat_MOMY[0, 0] == pytest.approx(-0.9)
        assert (rain.verified.lon[0, -1], rain.lat[0, 0]) == pytest.approx((-179.55, -0.15))
        assert (rain.lon.units, rain.lat.standard_name) == ("degrees_east", "latitude")
    assert results.sensitivity.RHOT.lon.shape == (20, 24)


def test_a_map_is_ruled_in_degrees_across_the_date_line_and_outlines_the_outputs(nested, tmp_path):
    write_outcome(nested, tmp_path)
    panel = wx.plot(wx.open_results(tmp_path)["p0"]).axes[1]
    assert [label.get_text() for label in panel.get_xticklabels()] == ["180°E", "179°W"]
    assert panel.get_xticks() == pytest.approx([5, 10])
    assert [label.get_text() for label in panel.get_yticklabels()] == ["0.5°S", "0°N", "0.5°N"]
    assert panel.get_yticks() == pytest.approx([2.5, 5, 7.5])
    corners = panel.patches[0].get_xy()
    assert (*corners.min(axis=0), *corners.max(axis=0)) == (4.25, 4.25, 7.25, 6.25)


def test_the_storm_of_another_domain_is_not_drawn(nested, tmp_path):
    air = nested.fields["RHOT"]
    for shrunk, arrows in ((1, 1), (3, 0)):
        wind = replace(air, y=air.y / shrunk, x=air.x / shrunk)
        write_outcome(replace(nested, storm={"U": wind, "V": wind}), tmp_path)
        panel = wx.plot(wx.open_results(tmp_path)["p0"]).axes[0]
        assert sum(isinstance(item, Quiver) for item in panel.collections) == arrows


def test_a_place_is_named_in_degrees(nested):
    place = output_place(nested.surface, nested.nominal.argmax())
    assert place == "x = 1.75 km, y = 1.25 km (0.05°N 179.85°W)"


def test_a_region_of_the_inner_domain_is_outlined_where_it_lies_in_the_outer(nested, tmp_path):
    inside = np.outer(nested.surface.y <= 500, nested.surface.x <= 750).ravel()
    goal = Goal(PEAK, inside, np.array([-np.inf]), np.ones(1), "a cap", "a corner")
    write_outcome(replace(nested, answers=(replace(nested.answers[0], goals=(goal,)),)), tmp_path)
    panel = wx.plot(wx.open_results(tmp_path)["p0"]).axes[0]
    points = np.vstack(panel.collections[-1].get_segments())
    assert (*points.min(axis=0), *points.max(axis=0)) == pytest.approx(
        (4.125, 4.125, 4.875, 4.625), abs=0.01
    )
