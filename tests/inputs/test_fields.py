"""References, masks, patterns and bounds, however they are ordered, gridded and measured."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import hpc_wxctl as wx
from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.grid import Field, Surface
from hpc_wxctl.inputs.units import factor
from hpc_wxctl.problem.goals import envelope, pose
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store.exchange import Whole, write_whole

pytestmark = pytest.mark.both_installs

Z, Y, X = np.array([100.0, 400, 900]), np.array([500.0, 1500, 2500]), np.array([250.0, 750, 1250])
SURFACE = Surface(Y, X)
WANTED = np.array([[0.0, 1, 2], [4.5, 5, 6], [7, 8, 9.25]])  # its first row looks like a heading
RAIN = xr.DataArray(WANTED, {"y": Y, "x": X}, ("y", "x"), "rain", {"units": "mm"})
VAPOUR = Field("QV", np.ones((3, 3, 3)), Z, Y, X, "kg/kg")
MODEL = SimpleNamespace(variables=("QV",), field=lambda name: VAPOUR)
CUBE = xr.DataArray(np.arange(1.0, 28).reshape(3, 3, 3), {"z": Z, "y": Y, "x": X}, name="cube")


def upper(surface=SURFACE, **keys):
    """The most that the goal allows at each output."""
    nominal = np.arange(1.0, 1 + np.prod(surface.shape))
    problem = pose(ProblemSettings(name="p", **keys), nominal, surface, Space(), 1)
    return envelope(problem.goal)[1].reshape(surface.shape)


def measured(field, units, times=1):
    return (times * field).assign_attrs(units=units)


def in_km(field):
    return field.assign_coords({a: (a, field[a].values / 1000, {"units": "km"}) for a in "yx"})


@pytest.fixture(params=["netCDF", "DataArray"])
def given(request, tmp_path):
    def give(field):
        if request.param == "DataArray":
            return field
        field.to_netcdf(tmp_path / "field.nc")
        return tmp_path / "field.nc"

    return give


ORDERS = {
    "y descending": lambda f: f.sortby("y", ascending=False),
    "shuffled": lambda f: f.isel(x=[1, 2, 0]),
    "time, x, y": lambda f: f.expand_dims(time=[0.0]).transpose("time", "x", ...),
    "no coordinates": lambda f: f.drop_vars(["y", "x"]).T,
    "one named": lambda f: f.drop_vars("y").rename(y="row").transpose("x", ...),
    "WRF's names": lambda f: f.rename(y="south_north", x="west_east").T,
    "CF axis": lambda f: f.assign_coords(y=f.y.assign_attrs(axis="Y")).rename(y="j").T,
    "km": lambda f: in_km(f.sortby("x", ascending=False)),
    "rounded": lambda f: f.assign_coords(y=(Y + 0.4).astype("f4")),
    "counted from 1": lambda f: f.assign_coords(y=[1, 2, 3]).sortby("y", ascending=False),
    "with a halo": lambda f: f.reindex(y=np.arange(-500.0, 4000, 1000), fill_value=77),
    "points": lambda f: f.stack(cell=("x", "y")).reset_index("cell"),
}


@pytest.mark.parametrize("order", ORDERS)
def test_references_and_masks_are_placed_by_their_labels(given, order):
    assert upper(reference=given(ORDERS[order](RAIN))) == pytest.approx(WANTED, abs=1e-12)
    wet = ORDERS[order](RAIN.where(RAIN > 4.7))
    assert (np.isfinite(upper(cap_mm=1, mask=given(wet))) == (WANTED > 4.7)).all()


@pytest.mark.parametrize("order", ORDERS)
def test_basis_patterns_are_placed_by_their_labels(tmp_path, order):
    patterns = xr.concat([CUBE, -2 * CUBE], "mode")
    ORDERS[order](patterns.sortby("z", ascending=False)).to_netcdf(tmp_path / "basis.nc")
    controls = build(
        [ControlSettings(variable="QV", basis="file", file=tmp_path / "basis.nc")], MODEL
    )
    assert controls.changes(np.array([0, 1.0]))["QV"][0] == pytest.approx(-2 * CUBE.values)


@pytest.mark.parametrize(
    ("units", "mm"),
    [
        ("m", 1000),
        ("Metres", 1000),
        ("m of water equivalent", 1000),
        ("MM", 1),
        ("inches", 25.4),
        ("kg m-2", 1),
        ("kg/m2", 1),
        ("kg m**-2", 1),
        ("kg.m⁻²", 1),
        ("g/cm^2", 10),
    ],
)
def test_a_depth_or_a_mass_per_area_is_converted(given, units, mm):
    assert upper(reference=given(measured(RAIN, units, 1 / mm))) == pytest.approx(WANTED)


def test_pint_quantities_and_pandas_frames_keep_their_meaning():
    metres = pint.UnitRegistry().Quantity(WANTED / 1000, "m")
    for field in (metres, RAIN.copy(data=metres), RAIN.to_pandas().T, RAIN.T.to_series()):
        assert upper(reference=field) == pytest.approx(WANTED)


def test_outputs_in_other_units_take_the_reference_in_theirs():
    assert upper(replace(SURFACE, units="m"), reference=RAIN) == pytest.approx(WANTED / 1000)
    assert (factor("degC", "K"), factor("g/kg", "kg/kg"), factor("9**9**9", "m")) == (1, 1e-3, None)


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (measured(RAIN, "kg/m2/s"), "kg/m2/s, which is a rate"),
        (measured(RAIN, "mm day-1"), "mm day-1, which is a rate"),
        (measured(RAIN, "dBZ"), "in dBZ, which can't be converted to mm"),
        (RAIN.assign_coords(y=Y + 90_000), "y of reference.* from 90500 to 92500.* 500 to 2500"),
        (RAIN.assign_coords(y=Y - 500), "must cover the grid"),
        (RAIN.assign_coords(y=Y / 1000), r"2.5 \(no units, so m\)"),
        (RAIN.assign_coords(y=[500, 500, 2500]), "repeats a value"),
        (RAIN.assign_coords(y=[35, 36, 37]).rename(y="lat"), "lat of reference.* is in degrees"),
        (RAIN.drop_vars("y").rename(y="time"), "must hold one time"),
        (RAIN.where(RAIN != 6), r"no value at output 5 \(y 1500, x 1250\)"),
        (RAIN.where(RAIN != 6, -9.9999e30), "no value at output 5"),
        (RAIN.where(RAIN != 6, -1), "is -1 at output 5 .* can't be negative"),
    ],
    ids=range(12),
)
def test_a_reference_that_is_not_this_rain_is_refused_by_name(given, field, cause):
    with pytest.raises(wx.InputError, match=cause):
        upper(reference=given(field))


def test_a_coarser_field_is_interpolated_and_a_finer_one_keeps_its_water(given):
    y, x = xr.DataArray([3000.0, 0], dims="y"), xr.DataArray([0.0, 900, 1800], dims="x")
    plane = (y / 1000 + x / 100).assign_coords(y=y, x=x)
    assert upper(reference=given(plane)) == pytest.approx(np.add.outer(Y / 1000, X / 100))
    values = np.random.default_rng(0).random((9, 6))
    fine = xr.DataArray(
        values, {"y": (np.arange(9) + 0.5) * 1000 / 3, "x": np.arange(125, 1500, 250)}
    )
    assert upper(reference=given(fine)) == pytest.approx(values.reshape(3, 3, 3, 2).mean((1, 3)))
    mostly = (values > 0.5).reshape(3, 3, 3, 2).sum((1, 3)) >= 3
    assert (np.isfinite(upper(cap_mm=1, mask=given(7 * (fine > 0.5)))) == mostly).all()


POINTS = RAIN.T.to_dataframe().reset_index().iloc[::-1]
TABLES = {
    "pandas": pd.DataFrame(WANTED).to_csv(),
    "pandas, no index": pd.DataFrame(WANTED).to_csv(index=False),
    "pandas, no labels": pd.DataFrame(WANTED).to_csv(index=False, header=False),
    "pandas, tabs": pd.DataFrame(WANTED).to_csv(sep="\t"),
    "pandas, German": pd.DataFrame(WANTED).to_csv(sep=";", decimal=","),
    "pandas, names": pd.DataFrame(WANTED, [1, 2, 3], ["V1", "V2", "V3"]).to_csv(),
    "series": pd.Series(WANTED.ravel()).to_csv(),
    "series, no index": pd.Series(WANTED.ravel()).to_csv(index=False),
    "series, named": pd.Series(WANTED.ravel(), name="rain").to_csv(),
    "margins": RAIN[::-1].to_pandas().to_csv(),
    "margins, x down": RAIN.T.to_pandas().to_csv(),
    "y,x,rain": RAIN.to_dataframe().to_csv(),
    "x,y,rain": POINTS.to_csv(),
    "with a date": POINTS.assign(time="2021-07-01").to_csv(index=False),
    "savetxt": "# x [km] y (km) rain (kg m-2)\n"
    + (POINTS / [1000, 1000, 1]).to_csv(sep=" ", index=False, header=False),
    "rain_m": (POINTS / [1, 1, 1000]).rename(columns={"rain": "rain_m"}).to_csv(),
    "units row": "x,y,rain\nkm,km,m\n" + (POINTS / 1000).to_csv(index=False, header=False),
    "remarks": "rain,remark\n" + "".join(f"{value},ok\n" for value in WANTED.flat),
    "the paper's Y": "Y\n" + "".join(f"{value}\n" for value in WANTED.flat),
    "title of three words": "Wanted rain (2021) (mm)\n0 1 2\n4.5 5 6\n7 8 9.25",
    "title in prose": "Rain in mm over the hour\n0 1 2\n4.5 5 6\n7 8 9.25",
    "1.25 mm": "".join(f"{value:g} mm\n" for value in WANTED.flat),
    "0.125cm": "\n".join(" ".join(f"{value / 10}cm" for value in row) for row in WANTED),
    "title": "Rain at 500 m (inches)\n" + "".join(f"{value / 25.4}\n" for value in WANTED.flat),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_gives_the_same_reference_however_it_is_labelled(tmp_path, form):
    (tmp_path / "rain.csv").write_text(TABLES[form])
    assert upper(reference=tmp_path / "rain.csv") == pytest.approx(WANTED)


def test_one_table_holds_a_reference_and_its_mask_with_marks_for_what_is_missing(tmp_path):
    path = tmp_path / "both.csv"
    POINTS.assign(wet=POINTS.rain != 6, rain=POINTS.rain.replace(6, -9999)).to_csv(path)
    keys = {"reference": path, "reference_variable": "rain"}
    with pytest.raises(wx.InputError, match=r"output 5 \(y 1500, x 1250\).*-9999 marks"):
        upper(**keys)
    for mask in ("wet", "rain"):
        found = upper(**keys, mask=path, mask_variable=mask)
        assert found.ravel()[1:] == pytest.approx(np.where(WANTED == 6, np.inf, WANTED).ravel()[1:])


def test_a_point_that_pandas_left_empty_has_no_value(tmp_path):
    RAIN.where(RAIN > 4.7).to_dataframe().to_csv(path := tmp_path / "rain.csv")
    assert upper(reference=path, mask=path) == pytest.approx(np.where(WANTED > 4.7, WANTED, np.inf))
    with pytest.raises(wx.InputError, match="no value at output 0"):
        upper(reference=path)


def test_a_table_of_points_may_not_give_one_twice(tmp_path):
    pd.concat([POINTS, POINTS[:1]]).to_csv(tmp_path / "rain.csv")
    with pytest.raises(wx.InputError, match="2 values at x 1250, y 2500"):
        upper(reference=tmp_path / "rain.csv")


def test_outputs_with_no_coordinates_take_a_map_row_by_row_from_the_south(given):
    for field in (RAIN, measured(RAIN[::-1].T, "m", 1e-3)):
        assert upper(Surface.of_length(9), reference=given(field)).ravel() == pytest.approx(
            WANTED.ravel()
        )


def test_a_jacobian_from_arrays_takes_fields_in_the_order_and_units_of_its_nominal_outputs():
    nominal = measured(RAIN[::-1].T, "m", 1e-3)
    jacobian = wx.Jacobian.from_arrays(np.eye(9), nominal)
    answer = jacobian.solve(constraints=[{"reference": measured(RAIN, "mm", 2), "mask": RAIN > 5}])
    assert answer.controls == pytest.approx(nominal.where(nominal > 0.005, 0).values.ravel())
    cropped = jacobian.solve(cap_mm=0, mask=RAIN[2:, 1:])
    assert cropped.controls == pytest.approx(-nominal.where(nominal > 0.0075, 0).values.ravel())
    with pytest.raises(wx.InputError, match="lacks some coordinates"):
        jacobian.solve(reference=RAIN.assign_coords(y=Y + 1))


def test_a_jacobian_file_and_its_copy_place_fields_by_the_coordinates_that_it_has(tmp_path):
    write_whole(Whole(np.eye(9), np.ones(9), Space(), SURFACE), tmp_path / "first.h5")
    wx.open_jacobian(tmp_path / "first.h5").save(tmp_path / "copy.h5")
    jacobian = wx.open_jacobian(tmp_path / "copy.h5")
    wider = ORDERS["with a halo"](RAIN)
    assert jacobian.solve(reference=wider).controls == pytest.approx(WANTED.ravel() - 1)
    with pytest.raises(wx.InputError, match="must cover the grid"):
        jacobian.solve(reference=RAIN.assign_coords(y=Y + 90_000))
    numbered = jacobian.solve(cap_mm=0, region={"y": [4, 5]})
    assert np.flatnonzero(numbered.controls).tolist() == [4, 5]


@pytest.fixture
def jacobian():
    """One output, which is the sum of all 27 cells."""
    controls = build([ControlSettings(variable="QV")], MODEL)
    return wx.Jacobian(Whole(np.ones((27, 1)), np.array([500.0]), Space()), "a sum", controls)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: {"QV": f}, lambda f: xr.Dataset({"QV": f})]
)
def test_bounds_and_weights_are_placed_and_bounds_converted(jacobian, wrap):
    turned = in_km(CUBE.sortby("z", ascending=False).T)
    floor = jacobian.solve(cap_mm=500 - 378 + 1e-9, lower=wrap(measured(turned, "g/kg", -1000)))
    assert floor.controls == pytest.approx(-CUBE.values.ravel(), abs=1e-5)
    for key, power in (("weights", -1), ("scale", -2)):
        shares = CUBE.values.ravel() ** power
        answer = jacobian.solve(cap_mm=499, **{key: wrap(measured(turned, "m3"))})
        assert answer.controls == pytest.approx(-shares / shares.sum(), abs=1e-7)


@pytest.mark.parametrize(
    ("lower", "cause"),
    [
        (measured(-CUBE, "K"), "lower is in K, but the change is in kg/kg"),
        (measured(-CUBE, "g/m³"), "lower is in g/m³, but the change is in kg/kg"),
        (-CUBE.assign_coords(z=[0, 500, 1000]), "z of lower of QV .* interp_like"),
        (-CUBE.isel(z=0), "lower of QV has shape"),
    ],
)
def test_a_bound_in_other_units_or_on_another_grid_is_refused(jacobian, lower, cause):
    with pytest.raises(wx.InputError, match=cause):
        jacobian.solve(cap=0.9, lower=lower)


def test_a_plain_table_loads_neither_xarray_nor_pint(python, tmp_path):
    (tmp_path / "rain.csv").write_text("1,2\n3,4\n")
    code = (
        "import sys, pathlib, hpc_wxctl.problem.goals as g;"
        "g.read_array(pathlib.Path(sys.argv[1]));"
        "print({'xarray', 'pint'} & set(sys.modules))"
    )
    assert python("-c", code, tmp_path / "rain.csv").stdout == "set()\n"
