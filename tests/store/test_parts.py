"""A Jacobian that HDF5 would fill out with zeros or marks is not taken for a whole one."""

import h5py
import numpy as np
import pytest

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.store.exchange import read_whole

pytestmark = pytest.mark.both_installs

COLUMNS = np.array([[1.0, 0], [2, 0], [2, 3]])


def write(path, make):
    with h5py.File(path, "w") as file:
        file["nominal"] = [18.0, 1.0]
        make(file)
    return path


def joined(folder, parts=3):
    layout = h5py.VirtualLayout(COLUMNS.shape, "f8")
    for n in range(parts):
        write(folder / f"part{n}.h5", lambda file, n=n: file.update(column=COLUMNS[n]))
        layout[n] = h5py.VirtualSource(f"part{n}.h5", "column", (2,))
    return write(folder / "S.h5", lambda file: file.create_virtual_dataset("jacobian", layout))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda part: part.unlink(), "is missing"),
        (lambda part: part.write_bytes(part.read_bytes()[:999]), "can't be read"),
        (lambda part: write(part, lambda file: None), "no such dataset"),
        (lambda part: write(part, lambda file: file.update(column=[2.0])), "1 of its 2 values"),
        (lambda part: write(part, lambda f: f.create_dataset("column", 2, "f8")), "never written"),
    ],
)
def test_a_virtual_jacobian_needs_every_part(tmp_path, caplog, damage, cause):
    path = joined(tmp_path)
    assert read_whole(path).columns.tolist() == COLUMNS.tolist()
    assert not caplog.text
    damage(tmp_path / "part2.h5")
    with pytest.raises(InputError, match=f"part2.h5.*{cause}"):
        read_whole(path)


def test_columns_that_nothing_was_written_to_are_named(tmp_path, caplog):
    def two_of_three(file, **options):
        file.create_dataset("jacobian", (3, 2), "f8", **options)[:2] = COLUMNS[:2]

    read_whole(joined(tmp_path, parts=2))
    read_whole(write(tmp_path / "chunks.h5", lambda file: two_of_three(file, chunks=(1, 2))))
    assert caplog.text.count("33.3% of /jacobian") == 2
    with pytest.raises(InputError, match="control 2 is unwritten"):
        read_whole(write(tmp_path / "filled.h5", lambda file: two_of_three(file, fillvalue=-999)))


def test_a_packed_or_lost_matrix_is_refused(tmp_path):
    def packed(file):
        file.create_dataset("jacobian", data=COLUMNS.astype("i2")).attrs["scale_factor"] = 0.01

    with pytest.raises(InputError, match="packed with scale_factor"):
        read_whole(write(tmp_path / "S.h5", packed))
    link = h5py.ExternalLink("gone.h5", "S")
    with pytest.raises(InputError, match=r"links to gone\.h5"):
        read_whole(write(tmp_path / "S.h5", lambda file: file.update(jacobian=link)))
