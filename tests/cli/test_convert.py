import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

import hpc_wxctl as wx
from hpc_wxctl.cli import main
from hpc_wxctl.solve.problem import Space
from hpc_wxctl.store import exchange
from hpc_wxctl.store.exchange import Whole, read_whole, write_whole

pytestmark = pytest.mark.both_installs

S = np.array([[1.0, 0, 3], [4, 5, 0]])
Y = np.array([7.0, 8])


@pytest.fixture
def convert(tmp_path, monkeypatch, capsys):
    """convert(*words) gives the exit status and the messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hpc_wxctl.cli._log_to_stderr", lambda: None)
    with h5py.File("in.h5", "w") as file:
        file["jacobian"], file["nominal"], file["lower"] = S.T, Y, [-1, -2, -np.inf]
    return lambda *words: (main(["convert", *words]), capsys.readouterr().err)


def test_version_5_holds_s_as_outputs_by_controls(convert):
    convert("in.h5", "out.mat")
    found = scipy.io.loadmat("out.mat")
    assert found["S"].tolist() == S.tolist()
    assert (found["Y"].tolist(), found["lower"].tolist()) == ([[7], [8]], [[-1], [-2], [-np.inf]])


def test_version_7_3_has_matlabs_header_and_is_chosen_for_a_large_matrix(convert, monkeypatch):
    monkeypatch.setattr(exchange, "VERSION_5_BYTES", S.nbytes - 1)
    assert "use version 7.3" in convert("in.h5", "out.mat", "--mat-version", "5")[1]
    convert("in.h5", "out.mat")
    assert scipy.io.matlab.matfile_version("out.mat") == (2, 0)
    with h5py.File("out.mat") as file:
        assert (file["S"].shape, file["S"].attrs["MATLAB_class"]) == ((3, 2), b"double")
        np.testing.assert_equal((file["S"][:], file["Y"][:]), (S.T, Y[None]))


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_round_trip_keeps_a_square_matrix_its_weights_and_its_basis(convert, version):
    space = Space(np.array([-1.0, -2, -3]), 4.0, np.array([1.0, 2, 3]), 5.0, sparse.csr_matrix(S.T))
    write_whole(Whole(S[:, :2], Y, space), Path("square.h5"))
    convert("square.h5", "雨 $x.MAT", "--mat-version", version)
    convert("雨 $x.MAT", "back.h5")
    columns, nominal, back, *_ = read_whole(Path("back.h5"))
    np.testing.assert_equal((columns, nominal, back.basis.toarray()), (S[:, :2], Y, S.T))
    np.testing.assert_equal(vars(back) | {"basis": 0}, vars(space) | {"basis": 0})


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_round_trip_keeps_the_time_of_each_control(convert, version):
    write_whole(Whole(S.T, Y, Space(), times=np.array([0, 600, 0.0])), Path("timed.h5"))
    convert("timed.h5", "out.mat", "--mat-version", version)
    convert("out.mat", "back.h5")
    late = wx.open_jacobian("back.h5").solve(mean_cap_mm=5, times=[600])
    assert late.controls == pytest.approx([0, -1, 0])
    assert late.perturbation.control.sel(time=600).sum() == pytest.approx(-1)
    with h5py.File("back.h5", "r+") as file:
        file["time"][0] = np.nan
    assert "must hold seconds" in convert("back.h5", "again.mat")[1]


@pytest.mark.parametrize("rainfall", ["exact", "history", None])
def test_a_round_trip_keeps_whether_the_rain_is_what_fell(convert, rainfall):
    with h5py.File("in.h5", "r+") as file:
        file.attrs.update({"rainfall": rainfall} if rainfall else {})
    convert("in.h5", "out.mat")
    convert("out.mat", "back.h5")
    with h5py.File("back.h5") as file:
        assert file.attrs.get("rainfall") == rainfall


@pytest.mark.parametrize(
    ("variables", "flags", "expected"),
    [
        ({"J": S, "rain": Y, "note": "text"}, [], S),
        ({"S": S.T.astype("f4"), "Y": Y[:, None], "other": S}, [], S),
        ({"S": sparse.csc_matrix(S), "Y": Y.astype("i2"), "lower": []}, [], S),
        ({"A": S, "B": 2 * S, "a": Y + 1, "b": Y}, ["--matrix", "B", "--nominal", "b"], 2 * S),
        ({"S": S[:, :2], "Y": Y}, ["--rows", "controls"], S[:, :2].T),
    ],
)
def test_a_users_own_names_types_and_orientation_are_read(convert, variables, flags, expected):
    scipy.io.savemat("in.mat", variables, do_compression=True)
    convert("in.mat", "out.h5", *flags)
    with h5py.File("out.h5") as file:
        np.testing.assert_equal((file["jacobian"][:], file["nominal"][:]), (expected.T, Y))


def save(name, variables, version="5"):
    """As MATLAB does: version 7.3 is HDF5 with every array transposed."""
    if version == "5":
        scipy.io.savemat(name, variables)
        return
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, values in variables.items():
            logical = values.dtype == bool
            file[key] = np.atleast_2d(values).T.astype("u1" if logical else "f8")
            file[key].attrs["MATLAB_class"] = np.bytes_("logical" if logical else "double")
    with Path(name).open("r+b") as stream:
        stream.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")


def stored_object(name):
    """A version 5 element of class 17, which is how `name = "text"` is saved."""

    def tagged(kind, *parts):
        data = b"".join(parts)
        return struct.pack("<2I", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    def words(kind, *numbers):
        return tagged(kind, np.array(numbers, "<u4").tobytes())

    index = tagged(14, words(6, 13, 0), words(5, 1, 1), tagged(1), words(6, 1))
    return tagged(14, words(6, 17, 0), *(tagged(1, w) for w in (name, b"MCOS", b"string")), index)


def test_a_matlab_object_is_passed_over_unless_it_is_a_bound(convert):
    save("plain.mat", {"J": S, "rain": Y})
    plain = Path("plain.mat").read_bytes()
    Path("in.mat").write_bytes(
        plain[:128] + stored_object(b"a") + plain[128:] + stored_object(b"b")
    )
    assert convert("in.mat", "out.h5")[0] == 0
    np.testing.assert_equal(read_whole(Path("out.h5"))[:2], (S.T, Y))
    Path("in.mat").write_bytes(plain + stored_object(b"upper"))
    assert "upper in in.mat is a MATLAB object" in convert("in.mat", "other.h5")[1]


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("outputs_last", [False, True])
@pytest.mark.parametrize("outputs", [(2,), (2, 5)])
def test_a_tensors_controls_are_in_matlabs_order(
    convert, monkeypatch, version, outputs_last, outputs
):
    random = np.random.default_rng(0)
    tensor, rain, lower = (random.random(shape) for shape in ((*outputs, 3, 4), outputs, (3, 4)))
    stored = np.moveaxis(tensor, (-2, -1), (0, 1)) if outputs_last else tensor
    save("in.mat", {"dR": stored}, version)
    save("rest.mat", {"Y": rain, "lb": -lower}, version)
    monkeypatch.setattr(exchange, "SLAB_BYTES", 5 * rain.nbytes)  # slabs that end inside a level
    assert convert("in.mat", "out.h5", "--nominal", "rest.mat", "--lower", "rest.mat:lb")[0] == 0
    columns, nominal, space, *_ = read_whole(Path("out.h5"))
    assert nominal.tolist() == rain.ravel("F").tolist()
    for y, z in np.ndindex(3, 4):
        assert columns[y + 3 * z].tolist() == tensor[..., y, z].ravel("F").tolist()
        assert space.lower[y + 3 * z] == -lower[y, z]


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_logical_bound_is_used_and_a_logical_vector_is_not_taken_for_the_rain(convert, version):
    save(
        "in.mat", {"S": S, "rain": Y, "wet": Y > 7, "upper": np.array([True, False, True])}, version
    )
    _, nominal, space, *_ = read_whole(Path("in.mat"))
    assert (nominal.tolist(), space.upper.tolist()) == ([7, 8], [1, 0, 1])


def test_a_sparse_matrix_is_read_in_the_coordinate_form_of_scipy_1_15(convert, monkeypatch):
    save("in.mat", {"S": sparse.csc_matrix(S), "Y": Y})
    forms = {"S": sparse.coo_matrix(S), "Y": Y[None]}
    monkeypatch.setattr(scipy.io, "loadmat", lambda *_, **__: forms)
    assert read_whole(Path("in.mat")).columns.tolist() == S.T.tolist()


def test_bounds_are_taken_by_name_and_what_is_left_out_is_listed(convert, caplog):
    scipy.io.savemat("in.mat", {"S": S, "Y": Y, "lb": [-1, -2, -3], "ub": 1, "scale": 9})
    convert("in.mat", "out.h5", "--lower", "lb")
    space = read_whole(Path("out.h5")).space
    assert (space.lower.tolist(), space.upper, space.scale) == ([-1, -2, -3], np.inf, 1)
    assert "not used from in.mat: ub, scale" in caplog.text


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"S": S[:, :2], "Y": Y}, "is square"),
        ({"A": S, "B": S, "Y": Y}, "--matrix. Its numeric variables"),
        ({"S": S}, "--nominal"),
        ({"data": {"S": S, "Y": Y}}, "outside structs"),
        ({"S": S, "Y": np.ones(5)}, "S (2×3) in in.mat does not fit Y (1×5)"),
        ({"S": np.ones((4, 9)), "Y": np.ones((2, 2))}, "must be a vector"),
        ({"S": np.ones((3, 2, 4)), "Y": Y}, "S (3×2×4) in in.mat does not fit Y (1×2)"),
        ({"S": np.ones((2, 3, 2)), "Y": Y}, "alike at both ends"),
        ({"S": S, "Y": Y, "upper": {"u": 1}}, "upper in in.mat is a MATLAB struct"),
        ({"S": S, "Y": Y, "lower": "none"}, "lower in in.mat is a MATLAB char"),
        ({"S": S * [1, np.nan, 1], "Y": Y}, "NaN or Inf for control 2"),
        ({"S": S * 1j, "Y": Y}, "real numbers"),
        ({"S": S, "Y": Y, "lower": [1, 2]}, "1 or 3 values"),
        ({"S": S, "Y": Y, "wxctl_format_version": 2}, "format version 2"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(convert, variables, cause):
    scipy.io.savemat("in.mat", variables)
    status, message = convert("in.mat", "out.h5")
    assert (status, cause in message) == (2, True), message
    assert not list(Path().glob("*out.h5"))


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_cut_file_is_refused_by_name(convert, version):
    convert("in.h5", "whole.mat", "--mat-version", version)
    whole = Path("whole.mat").read_bytes()
    for size in (0, 60, 150, 200, len(whole) - 4):
        Path("cut.mat").write_bytes(whole[:size])
        status, message = convert("cut.mat", "out.h5")
        assert (status, "cut.mat" in message) == (2, True), size


def test_no_file_is_ever_replaced(convert):
    before = Path("in.h5").read_bytes()
    Path("link.mat").symlink_to("in.h5")
    convert("in.h5", "out.mat")
    for words in (("in.h5", "link.mat"), ("out.mat", "in.h5"), ("in.h5", "in.h5")):
        assert convert(*words)[0] == 2
    assert Path("in.h5").read_bytes() == before
