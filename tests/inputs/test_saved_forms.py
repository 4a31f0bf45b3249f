"""One field as many programs save it. Each gives the right goal, or is refused by name."""

import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.inputs.text import warn_once
from hpc_wxctl.inputs.units import factor
from hpc_wxctl.problem.goals import envelope, pose
from hpc_wxctl.solve.problem import Space

pytestmark = pytest.mark.both_installs

Y, X = np.array([500.0, 1500, 2500]), np.array([500.0, 1500, 2500, 3500])
LAT, LON = np.meshgrid(35 + Y / 1e5, 135 + X / 1e5, indexing="ij")
FLAT, MAPPED = Surface(Y, X), Surface(Y, X, lon=LON, lat=LAT)
WANTED = np.array([[1.0, 1, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12.5]])
BASIN = np.array([[0, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 0]])
RAIN = xr.DataArray(WANTED, {"y": Y, "x": X}, ("y", "x"), "rain")
INSIDE = RAIN.copy(data=BASIN).where(BASIN == 1)
PLANE = ("y", "x")


@pytest.fixture
def save(tmp_path):
    warn_once.cache_clear()

    def saved(content, name="field", **options):
        if isinstance(content, str):
            (tmp_path / name).write_text(content, "utf-8")
        else:
            content.to_netcdf(tmp_path / name, **options)
        return tmp_path / name

    return saved


def upper(surface=FLAT, **keys):
    nominal = np.arange(1.0, 1 + np.prod(surface.shape))
    problem = pose(ProblemSettings(name="p", **keys), nominal, surface, Space(), 1)
    return envelope(problem.goal)[1].reshape(surface.shape)


def inside(mask, surface=FLAT, **keys):
    return np.isfinite(upper(surface, cap_mm=1, mask=mask, **keys)).astype(int).tolist()


def rows(values, between=" "):
    return "".join(between.join(f"{value:g}" for value in row) + "\n" for row in values)


def points(*names, field=RAIN):
    """A row for each cell from the north-west, as a GIS turns a raster into points."""
    table = field[::-1].to_dataframe().reset_index()
    return table.set_axis(names, axis=1).to_csv(index=False)


CORNER = "ncols 4\nnrows 3\nxllcorner 0\nyllcorner 0.0\ncellsize 1000\nNODATA_value -1\n"
CENTRE = "NCOLS\t4\nNROWS\t3\nXLLCENTER\t500\nYLLCENTER\t500\nDX\t1000\nDY\t1000\n"
NORTH_FIRST = rows(WANTED[::-1])
CF = {a: {"units": "m", "standard_name": f"projection_{a}_coordinate"} for a in "yx"}
KM = {"units": "km"}


def netcdf(dims=PLANE, values=WANTED[::-1], **others):
    return xr.Dataset({"rain": (dims, values), **others})


FORMS = {
    "ESRI, corners": CORNER + NORTH_FIRST,
    "ESRI, centres": CENTRE + NORTH_FIRST,
    "ESRI, wrapped": CORNER + rows(WANTED[::-1].reshape(2, 6)),
    "ESRI, decimal commas": (CORNER + NORTH_FIRST).replace(".", ","),
    "ESRI, by savetxt": "".join(f"# {line}\n" for line in CORNER.splitlines()) + NORTH_FIRST,
    "ESRI, through a spreadsheet": CORNER.replace(" ", ",").replace("\n", ",,\n")
    + rows(WANTED[::-1], ","),
    "ArcGIS points": points("POINT_Y", "POINT_X", "grid_code"),
    "QGIS points": points("ycoord", "xcoord", "VALUE"),
    "GDAL's XYZ": points("Y", "X", "Z"),
    "centroids": points("centroid_y", "centroid_x", "rain"),
    "yc(y)": netcdf(yc=("y", Y[::-1], CF["y"]), xc=("x", X, CF["x"])),
    "yc beside counts": netcdf(yc=("y", Y[::-1])).assign_coords(y=[0, 1, 2]),
    "CM1": netcdf(("nj", "ni"), yh=("nj", Y[::-1] / 1000, KM), xh=("ni", X / 1000, KM)),
    "MATLAB, x first": netcdf(("a", "b"), WANTED[::-1].T, X=("a", X), Y=("b", Y[::-1])),
    "meshgrid": netcdf(
        ("a", "b"),
        **{k: (("a", "b"), v) for k, v in zip("XY", np.meshgrid(X, Y[::-1]), strict=True)},
    ),
    "unknown names": netcdf(("j", "i")).assign_coords(j=Y[::-1], i=X),
    "only edges": netcdf(y_bnds=(("y", "nv"), Y[::-1, None] + [-500, 500])),
    "numbers as text": RAIN[::-1].assign_coords(y=["2500", "1500", "500"]),
    "unknown planes": netcdf(("j", "i")).assign_coords(gy=(("j", "i"), np.meshgrid(X, Y[::-1])[1])),
    "CDO": RAIN[::-1]
    .expand_dims(time=[0.0])
    .to_dataset()
    .assign(time_bnds=(("time", "bnds"), [[0.0, 1]]), crs=0)
    .assign_coords(time=("time", [0.0], {"bounds": "time_bnds"})),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_field_that_begins_in_the_north_is_placed_by_what_the_file_says(save, caplog, form):
    assert upper(reference=save(FORMS[form])).tolist() == WANTED.tolist()
    assert not caplog.text


def wrf(order=slice(None)):
    dims = ("Time", "south_north", "west_east")
    degrees = {"XLAT_M": (dims, LAT[None, order]), "XLONG_M": (dims, LON[None])}
    return netcdf(dims, WANTED[None, order], **degrees)


IN_DEGREES = "ncols 4\nnrows 3\nxllcorner 135\nyllcorner 35\ncellsize 0.01\n" + NORTH_FIRST
DEGREES = RAIN.assign_coords(y=LAT[:, 0], x=LON[0])


@pytest.mark.parametrize(
    "content",
    [
        wrf(np.s_[::-1]),
        IN_DEGREES,
        points("POINT_Y", "POINT_X", "rain", field=DEGREES),
        RAIN[::-1].rename(y="lat", x="lon"),
        netcdf(values=WANTED, XLAT=(PLANE, 0 * LAT), XLONG=(PLANE, 0 * LON)),
    ],
    ids=["WRF", "ESRI", "points", "GDAL's metres", "idealised"],
)
def test_degrees_are_known_for_what_they_are_under_any_usual_name(save, content):
    assert upper(MAPPED, reference=save(content)).tolist() == WANTED.tolist()


def test_an_esri_grid_is_in_the_system_of_its_prj_file(save):
    save('GEOGCS["GCS_WGS_1984",UNIT["Degree",0.0174532925199433]]', "rain.prj")
    assert upper(MAPPED, reference=save(IN_DEGREES, "rain.asc")).tolist() == WANTED.tolist()
    with pytest.raises(InputError, match=r"lat of .* is in degrees"):
        upper(reference=save(IN_DEGREES, "rain.asc"))


SHAPES = "id,rain,WKT\n" + "".join(f"{n},{v},POINT (1 {n})\n" for n, v in enumerate(WANTED.flat))
REFUSED = {
    "yh of .* must cover": netcdf(("nj", "ni"), yh=("nj", Y / 1000 + 50, KM)),
    "XLAT_M of .* may lie turned": wrf(np.s_[::-1]),
    "j of .* may lie turned": netcdf(("j", "i")).assign_coords(j=[30, 20, 10]),
    "along of .* turned or elsewhere": netcdf(("j", "i"), along=("j", [51, 52, 53.5], KM)),
    "placed by y, which is not on the dimensions": netcdf(("a", "b"), y=("y", Y[::-1])),
    "placed by y_range": netcdf("xysize", WANTED.ravel(), y_range=("side", [0, 3000])),
    "Hoch and Rechts .* look like coordinates": points("Hoch", "Rechts", "rain"),
    "shapes in its column WKT": SHAPES,
    "not in the order of output": pd.DataFrame({"output": range(12), "rain": WANTED.flat})[
        ::-1
    ].to_csv(index=False),
    "placed by 'north'": "north: 3000\nsouth: 0\nrows: 3\ncols: 4\n" + NORTH_FIRST,
    "descending order": "x=4,x=3,x=2,x=1\n" + rows(WANTED[:, ::-1], ","),
    "has no cellsize or dy": CORNER.replace("cellsize 1000\n", "") + NORTH_FIRST,
    "rotation is no part": CORNER + "rotation 30\n" + NORTH_FIRST,
    "8 values in 2 lines, but its header gives 3 rows of 4": CORNER + rows(WANTED[1:]),
    r"no value at output 0 \(y 500, x 500\)": CORNER + NORTH_FIRST.replace("1 1 3", "-1 1 3"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_accounted_for_is_refused_by_name(save, cause):
    with pytest.raises(InputError, match=cause):
        upper(
            reference=save(REFUSED[cause]),
            reference_variable=None
            if cause in ("placed by 'north'", "descending order")
            else "rain",
        )


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (wrf(), "XLAT_M of"),
        (netcdf(("j", "i"), WANTED).assign_coords(j=[10, 20, 30]), "j of"),
        (netcdf(("a", "b"), WANTED, y=("y", Y)), "the dimensions of y"),
        (points("Hoch", "Rechts", "rain", field=RAIN[::-1]), "Hoch and Rechts"),
    ],
    ids=range(4),
)
def test_coordinates_that_agree_with_the_position_but_are_of_no_use_are_named(
    save, caplog, content, named
):
    assert upper(reference=save(content), reference_variable="rain").tolist() == WANTED.tolist()
    assert named in caplog.text


def test_a_field_in_a_group_takes_the_nearest_coordinates(save):
    save(xr.Dataset(coords={"y": Y[::-1], "x": X}))
    path = save(RAIN[::-1].T.drop_vars(["y", "x"]), mode="a", group="Grid")
    for name in (None, "Grid/rain", "/Grid/rain", "RAIN"):
        assert upper(reference=path, reference_variable=name).tolist() == WANTED.tolist()
    with netCDF4.Dataset(path, "a") as file:
        own = file.createGroup("Other")
        own.createDimension("y", 3)
        own.createVariable("y", "f8", ("y",))[:] = Y
        own.createVariable("rain", "f8", PLANE)[:] = 2 * WANTED
    assert (upper(reference=path, reference_variable="Other/rain") == 2 * WANTED).all()
    with pytest.raises(InputError, match="holds Grid/rain, Other/rain"):
        upper(reference=path, reference_variable="rain")


def stored(path, kind, within, outside, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("y", 3), file.createDimension("x", 4)
        variable = file.createVariable("basin", kind, PLANE)
        variable[:] = np.where(BASIN, within, outside)
        variable.setncatts(attributes)
    return path


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("kind", "within", "outside", "attributes"),
    [
        ("u1", [0, 0, 200, 255], 0, {}),
        ("u1", 255, 0, {}),
        ("u1", 1, 255, {}),
        ("u1", 7, 255, {"missing_value": 255}),
        ("i1", 1, -56, {"_Unsigned": "true", "missing_value": 200}),
        ("i2", 1, netCDF4.default_fillvals["i2"], {}),
        ("f4", 1, -1, {"missing_value": "-1"}),
        ("f4", 1, -0.1, {"missing_value": -0.1}),
        ("f4", 1, -7.7, {"CodeMissingValue": "-7.7"}),
        ("i4", 1, [-1, -2, -1, -2], {"missing_value": [-1.0, -2.0]}),
        ("f4", 1, -3, {"valid_min": "0"}),
        ("i2", 1000, 9, {"scale_factor": 0.001, "valid_range": [0.5, 2.0]}),
        ("i2", 3, 2, {"scale_factor": 0.5, "add_offset": -1.0}),
    ],
    ids=range(13),
)
def test_a_netcdf_mark_counts_whatever_its_type(tmp_path, kind, within, outside, attributes):
    assert inside(stored(tmp_path / "f", kind, within, outside, **attributes)) == BASIN.tolist()


def test_a_mark_that_is_no_number_is_refused_and_one_that_is_unstated_is_suspected(save, caplog):
    with pytest.raises(InputError, match=r"missing_value of basin .* 'none'"):
        inside(stored(save(""), "f4", 1, -1, missing_value="none"))
    inside(stored(save(""), "f4", 1, -1))
    assert "from -1 to 1, and all but 0 count as inside" in caplog.text


FRAME = INSIDE.to_pandas()
FINE = xr.DataArray(
    np.kron(BASIN, np.ones((4, 4))),
    {"y": np.arange(125, 3000, 250), "x": np.arange(125, 4000, 250)},
    name="basin",
)
MASKS = {
    "margins": FRAME.to_csv(),
    "margins, tabs": FRAME.to_csv(sep="\t"),
    "margins, NA": FRAME.to_csv(sep=" ", na_rep="NA"),
    "counted margins": pd.DataFrame(INSIDE.values).to_csv(),
    "counted heading": pd.DataFrame(INSIDE.values).to_csv(index=False),
    "bare": FRAME.to_csv(header=False, index=False),
    "bare, tabs": FRAME.to_csv(header=False, index=False, sep="\t"),
    "bare, a spreadsheet's": FRAME.to_csv(header=False, index=False, sep=";", na_rep="#N/A"),
    "one column": pd.Series(INSIDE.values.ravel(), name="basin").to_csv(index=False),
    "points": INSIDE.to_dataframe().to_csv(),
    "points, value first": INSIDE.to_dataframe().reset_index()[["rain", "x", "y"]].to_csv(),
    "a mark in the title": "# missing value: -1\n" + rows(2 * BASIN - 1),
    "ESRI": CORNER + rows(2 * BASIN[::-1] - 1),
    "cropped": INSIDE[:2, 2:],
    "cropped ESRI": "ncols 2\nnrows 2\nxllcorner 2000\nyllcorner 0\ncellsize 1000\n0 1\n1 1\n",
    "cropped and finer": FINE[:9, 7:],
    "only its own points": INSIDE.to_dataframe().dropna().to_csv(),
    "its points, padded": "x,y,basin,\n2500,500,1,\n3500,500,1,\n3500,1500,1,\n",
    "its points, from R": '"x" "y" "in"\n"1" 2500 500 1\n"2" 3500 500 1\n"3" 3500 1500 1\n',
    "only its own finer points": FINE.where(FINE > 0).to_dataframe().dropna().to_csv(),
}


@pytest.mark.parametrize("form", MASKS)
def test_what_a_mask_leaves_out_is_outside(save, form):
    assert inside(save(MASKS[form])) == BASIN.tolist()


def test_a_cropped_mask_may_be_one_cell_or_have_gaps_but_must_touch_the_grid(save):
    assert np.argwhere(inside(RAIN[1:2, 2:3])).tolist() == [[1, 2]]
    towns = save("x,y,town\n500,500,1\n3500,2500,1\n")
    assert np.argwhere(inside(towns)).tolist() == [[0, 0], [2, 3]]
    with pytest.raises(InputError, match="from 90500 to 92500"):
        inside(INSIDE.assign_coords(y=Y + 90_000))


def test_a_mask_in_degrees_may_be_cropped_too():
    for mask in (
        INSIDE[:2, 2:],
        FINE[:9, 7:],
        FINE[:8, 8:].where(FINE > 0).stack(n=PLANE).dropna("n").reset_index("n"),
    ):
        mask = mask.assign_coords(y=35 + mask.y / 1e5, x=135 + mask.x / 1e5)
        assert inside(mask.rename(y="lat", x="lon"), MAPPED) == BASIN.tolist()
    one = DEGREES[1:2, 2:3].rename(y="lat", x="lon")
    assert np.argwhere(inside(one, MAPPED)).tolist() == [[1, 2]]


def test_a_negative_mark_is_not_lost_in_an_average():
    radar = FINE.copy(data=np.kron(WANTED, np.ones((4, 4))))
    radar[8:10, 12:] = -3
    with pytest.raises(InputError, match=r"is -3 at output 11 \(y 2500, x 3500\)"):
        upper(reference=radar)
    assert upper(reference=radar, mask=BASIN)[BASIN == 1].tolist() == [3, 4, 8]


def geotiff(path, values, corner, size, **profile):
    rasterio = pytest.importorskip("rasterio")
    bands = values.reshape(-1, *values.shape[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    where = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
    with rasterio.open(
        path, "w", "GTiff", dtype=bands.dtype, transform=where, **shape, **profile
    ) as file:
        file.write(bands[:, ::-1])
    return path


def test_a_geotiff_is_placed_by_its_own_system(tmp_path):
    path, marked = tmp_path / "f.tif", np.where(BASIN, 1, 9).astype("u1")
    assert inside(geotiff(path, marked[:2, 2:], (2000, 2000), 1000, nodata=9)) == BASIN.tolist()
    geotiff(path, np.stack([BASIN, WANTED]), (135, 35.03), 0.01, crs="EPSG:4326")
    assert upper(MAPPED, reference=path, reference_variable="2").tolist() == WANTED.tolist()
    with pytest.raises(InputError, match="needs the name of the band to read; it holds 1, 2"):
        upper(MAPPED, reference=path)
    # In UTM zone 53, 135°E is at 500 km, and 35°N at 3,873.043 km. The cells are 913 by 1,109 m.
    east, north = np.arange(1800, 3700, 100) + 50, np.arange(0, 2200, 100)[:, None] + 50
    basin = ((north < 1109) | (east > 2739)).astype("u1")
    geotiff(path, basin, (501_800, 3_873_043 + 2200), 100, crs="EPSG:32653")
    assert inside(path, MAPPED) == BASIN.tolist()


def test_without_rasterio_a_geotiff_says_what_it_needs(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"is a GeoTIFF, .* `pip install rasterio`"):
        inside(save("II*\x00"))


@pytest.mark.parametrize(
    ("units", "wanted"),
    [("K", "kg/m3*K"), ("m/s", "kg/m2/s"), ("g/m³", "kg/kg"), ("%", "kg/kg"), ("mm", "kg/m2")],
)
def test_only_rain_is_converted_with_the_density_of_water(units, wanted):
    assert factor(units, wanted) is None
    assert factor("kg/m2", "cm", rain=True) == 0.1
