"""Regions and fields in longitude and latitude, on a projection that is turned against them."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import hpc_wxctl as wx
from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.case.region import Area
from hpc_wxctl.controls import build
from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.inputs.fields import one_layer
from hpc_wxctl.problem.goals import envelope, pose
from hpc_wxctl.solve.problem import Space


def domain(east=135.0, shape=(7, 9), turn=0.3, first=0):
    """Cells of a tenth of a degree, whose metres count from the domain's own corner."""
    j, i = np.indices(shape)
    across, up = 0.1 * (i + first), 0.1 * (j + first)
    lon = east + across * np.cos(turn) - up * np.sin(turn)
    lat = 35 + across * np.sin(turn) + up * np.cos(turn)
    return Surface(1e4 * j[:, 0] + 5e3, 1e4 * i[0] + 5e3, lon=lon % 360, lat=lat)


def slope(lon, lat, east=135.0):
    """Bilinear interpolation gives a plane exactly."""
    return 20 + 3 * ((lon - east + 180) % 360 - 180) + 7 * (lat - 35)


def on_cells(surface, values):
    degrees = {"lon": (("y", "x"), surface.lon), "lat": (("y", "x"), surface.lat)}
    return xr.DataArray(values, {"y": surface.y, "x": surface.x, **degrees}, ("y", "x"), "rain")


def on_axes(lon, lat, rain=slope):
    coords = {"latitude": lat, "longitude": lon}
    return xr.DataArray(rain(lon[None], lat[:, None]), coords, name="rain")


def upper(surface, **keys):
    nominal = np.arange(1.0, 1 + surface.lon.size)
    problem = pose(ProblemSettings(name="p", **keys), nominal, surface, Space(), 1)
    return envelope(problem.goal)[1].reshape(surface.shape)


@pytest.fixture(params=["netCDF", "DataArray", "table"])
def given(request, tmp_path):
    def give(field):
        path = tmp_path / "field"
        if request.param == "netCDF":
            field.to_netcdf(path)
        elif request.param == "table":
            field.to_dataframe().iloc[::-1].to_csv(path)
        return field if request.param == "DataArray" else path

    return give


@pytest.mark.parametrize(("east", "seam"), [(135.0, 0), (-0.3, 0), (179.7, -180), (-100, -180)])
def test_a_global_map_is_interpolated_wherever_its_seam_lies(given, east, seam):
    surface = domain(east)
    world = on_axes(seam + np.arange(721) / 2, np.arange(37, 33, -0.5), lambda *p: slope(*p, east))
    found = upper(surface, reference=given(world.T))
    assert found == pytest.approx(slope(surface.lon, surface.lat, east), abs=5e-3)


def test_a_finer_map_is_averaged_and_keeps_its_water(given):
    surface = domain(turn=0)
    values = np.random.default_rng(0).random((21, 27))
    lon, lat = 135 + (np.arange(27) - 1) / 30, 35 + (np.arange(21) - 1) / 30
    found = upper(surface, reference=given(on_axes(lon, lat, lambda *_: values)))
    assert found == pytest.approx(values.reshape(7, 3, 9, 3).mean((1, 3)))


def test_the_models_own_cells_are_known_from_rounded_degrees(given):
    surface, values = domain(), np.random.default_rng(0).random((7, 9))
    field = on_cells(surface, values)[::-1].T
    field = field.assign_coords(lon=field.lon.round(3), lat=field.lat.round(3))
    assert upper(surface, reference=given(field)) == pytest.approx(values, abs=1e-15)


def test_an_outer_domains_field_goes_by_its_degrees_and_not_its_metres():
    values = np.random.default_rng(0).random((7, 9))
    found = upper(domain(shape=(3, 4), first=2), reference=on_cells(domain(), values))
    assert (found == values[2:5, 2:6]).all()


def test_a_list_of_some_cells_is_a_mask(tmp_path):
    surface, path = domain(), tmp_path / "towns.csv"
    path.write_text(
        "lat,lon,town\n"
        + "".join(f"{surface.lat[c]},{surface.lon[c]},1\n" for c in [(1, 2), (5, 0)])
    )
    assert np.argwhere(upper(surface, cap_mm=1, mask=path) == 1).tolist() == [[1, 2], [5, 0]]
    path.write_text("lat,lon,town\n35.01,135.05,1\n35.33,135.22,1\n35.5,135.41,1\n")
    with pytest.raises(wx.InputError, match="neither its cells nor a grid"):
        upper(surface, cap_mm=1, mask=path)


def test_a_field_from_another_place_is_refused_with_both_places(given):
    field = on_axes(np.arange(139, 141, 0.25), np.arange(34, 37, 0.25))
    with pytest.raises(wx.InputError, match=r"lon 139 to 140.75 .* lon 134.8.* must cover"):
        upper(domain(), reference=given(field))


def test_levels_are_placed_too_and_a_bound_is_never_regridded():
    surface, z = domain(), np.array([100.0, 300])
    grid = Field(
        "QV", np.ones((2, 7, 9)), z, surface.y, surface.x, lon=surface.lon, lat=surface.lat
    )
    values = np.random.default_rng(0).random((2, 7, 9))
    cube = xr.concat([on_cells(surface, each) for each in values], "z").assign_coords(z=z)
    assert (one_layer(cube[::-1].T, grid, "lower", regrid=False) == values).all()
    with pytest.raises(wx.InputError, match="Put it on the grid first"):
        one_layer(cube.assign_coords(lon=cube.lon + 0.03), grid, "lower", regrid=False)


@pytest.mark.parametrize("east", [135.0, -0.3, 179.7])
def test_a_goal_takes_its_cells_an_area_all_of_them_and_controls_no_other(east):
    surface = domain(east)
    spans = {"lon": (east + 0.02, east + 0.61), "lat": (35.15, 35.62)}
    away = (surface.lon - east + 180) % 360 - 180
    wanted = (away > 0.02) & (away < 0.61) & (surface.lat > 35.15) & (surface.lat < 35.62)
    assert (np.isfinite(upper(surface, cap_mm=1, region=spans)) == wanted).all()

    boxes = [
        np.s_[south:north, west:stop]
        for south, north in itertools.combinations(range(8), 2)
        for west, stop in itertools.combinations(range(10), 2)
    ]
    around = np.outer(*Area(**spans).around(surface, "area"))
    assert around[wanted].all()
    assert around.sum() == min(wanted[b].size for b in boxes if wanted[b].sum() == wanted.sum())

    degrees = {"lon": surface.lon, "lat": surface.lat}
    field = Field("QV", np.ones((1, 7, 9)), np.zeros(1), surface.y, surface.x, **degrees)
    model = SimpleNamespace(variables=("QV",), field=lambda name: field)
    controls = build([ControlSettings(variable="QV", region=spans)], model)
    changed = controls.changes(np.ones(len(controls)))["QV"][0][0] != 0
    assert wanted[changed].all()
    assert changed.sum() == max(wanted[b].size for b in boxes if wanted[b].all())


def test_degrees_that_choose_nothing_or_mean_nothing_to_the_model_are_refused():
    with pytest.raises(wx.InputError, match=r"holds no cell.* lon 134.8\d* to 135.7"):
        upper(domain(), cap=0.9, region={"lon": (35, 36)})
    with pytest.raises(wx.InputError, match="has no map projection"):
        wx.Jacobian.from_arrays(np.eye(2), [1, 2]).solve(cap=0.9, region={"lat": (35, 36)})
    with pytest.raises(wx.InputError, match="a latitude is from"):
        wx.Jacobian.from_arrays(np.eye(2), [1, 2]).solve(cap=0.9, region={"lat": (135, 136)})
