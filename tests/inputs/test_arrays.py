import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.arrays import read_array
from hpc_wxctl.inputs.table import read_rows

RAIN = np.array([[1.5, -2.0, 300.0], [0.25, 5.0, 6.0]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rain.dat"


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2 300\n0.25 5 6",
        "1.5\t-2\t300\r\n\t\t\r\n0.25\t5\t6\r\n",
        "Rain in 2021 (mm)\nwest,middle,east\n1.5, -2, 300,\n,,\n0.25, 5, 6,\n",
        "1,5;-2;300\n0,25;5;6\n",
        "1,5\t-2\t300\n0,25\t5\t6\n",
        '"1.5","-2","300"\n"0.25","5","6"\n',
        '"1,5",-2,300\n"0,25",5,6\n',
        "# mm\n 1.5D0 -2.d+00 3E2 ! first\n\n% second\n .25 +5 6.\n",
        "１.５\u3000−2\u00a0300\n0.25 5 6\n",
        "sep=;\n;1.5;-2;300\n;0.25;5;6\n",
    ],
    ids=range(10),
)
def test_a_table_reads_the_same_however_it_was_typed(path, text):
    path.write_bytes(text.encode())
    np.testing.assert_array_equal(read_array(path), RAIN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3\n4 5", "line 2: 2 numbers, where line 1 has 3"),
        ("1 2.O 3\n4 5 6", "line 1: '2.O' is not a number"),
        ("O.1 2 3 4\n4 5 6 7", "line 1: 'O.1' is not a number"),
        ("1,(2.5)\n3,4", r"line 1: '\(2.5\)' is not a number"),
        ("1,2,3,\n4,5,", "line 2: 2 numbers, where line 1 has 3"),
        ("1;2\n#DIV/0!;4", "line 2: '#DIV/0!' is not a number"),
        ("1;2\n1,234;4", "line 2: the comma in '1,234' may be a decimal point or group"),
        ("1 2\nTotal 3", "line 2: 'Total' is not a number"),
        ("1 mm\n2 cm", "line 2: cm among values in mm"),
        ("a (mm),b (m)\n1,2\n3,4", "differ in their units"),
        ("y,x,rain,snow\n1,2,3,4", "needs the name of the column to read; it holds rain, snow"),
        ("y,x,rain\n1,1,about 3\n1,2,4\n1,3,5", "line 2: 'about 3' is not a number"),
        ("y,x,rain\n1,1,3\n1,2", "line 3: 2 numbers, where line 2 has 3"),
        ("only words\n", "no rows of numbers"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_an_ambiguous_table_names_the_file_line_and_cause(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=f"rain.dat.*{cause}"):
        read_array(path)


def test_rows_may_differ_in_length_and_keep_their_line(path):
    path.write_text("A sounding\n1000 300\n\n50 299 20\n")
    assert read_rows(path) == {2: [1000, 300], 4: [50, 299, 20]}


@pytest.mark.parametrize(
    ("text", "rows"), [("0,1,2\n1.0,1.0,0.0\n", [1, 1, 0]), ("0,1,2\n1,1,0\n", [0, 1, 2, 1, 1, 0])]
)
def test_with_no_size_to_go_by_only_floats_show_0_1_2_to_be_a_heading(path, caplog, text, rows):
    path.write_text(text)
    assert read_array(path).ravel().tolist() == rows
    assert "the first row, 0, 1, …, was read as" in caplog.text


def test_a_classic_netcdf_file_that_lost_its_end_is_not_read_as_zeros(path):
    with Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("cell", 6)
        file.createVariable("rain", "f8", ("cell",))[:] = RAIN.ravel()
    assert read_array(path).values.tolist() == RAIN.ravel().tolist()
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        read_array(path)


def test_one_column_comes_back_flat(path):
    path.write_text("rain\n1\n2\n")
    assert read_array(path).tolist() == [1, 2]


def test_npy_is_read_in_any_order_and_precision(path):
    with path.open("wb") as file:
        np.save(file, np.asfortranarray(RAIN, dtype=">f4"))
    np.testing.assert_array_equal(read_array(path), RAIN)


@pytest.mark.parametrize("array", [np.array([{}]), np.array(["a"]), np.array([1j])])
def test_npy_of_anything_but_real_numbers_is_refused(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    with pytest.raises(InputError, match="numbers"):
        read_array(path)


def test_netcdf_comes_back_with_its_dimensions_and_gaps_as_nan(path):
    with Dataset(path, "w") as file:
        for name, size in (("x", 3), ("y", 2)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = range(size)
        file.createVariable("Rain", "f4", ("x", "y"))[:] = np.ma.masked_equal(RAIN.T, 5)
    expected = np.where(RAIN == 5, np.nan, RAIN).T
    assert read_array(path).dims == ("x", "y")
    np.testing.assert_array_equal(read_array(path), expected)
    np.testing.assert_array_equal(read_array(path, "RAIN"), expected)


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (None, "needs the name .* it holds rain, Y"),
        ("hail", "no variable 'hail'"),
        ("rain", "above the limit of 250,000,000"),
    ],
)
def test_a_netcdf_variable_must_be_clear_and_not_huge(path, variable, cause):
    with Dataset(path, "w") as file:
        file.createDimension("cell", 10**9)
        for name in ("rain", "Y"):
            file.createVariable(name, "f4", ("cell",), zlib=True)
    with pytest.raises(InputError, match=cause):
        read_array(path, variable)
