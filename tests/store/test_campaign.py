import fcntl
import json
from dataclasses import replace

import numpy as np
import pytest

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Increment, Patch
from hpc_wxctl.core.runs import Result, Run
from hpc_wxctl.history.index import History
from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Spread
from hpc_wxctl.store.campaign import Folder
from hpc_wxctl.store.columns import checksums
from hpc_wxctl.store.vectors import checksum, read_vector, write_vector


def test_a_record_with_any_byte_changed_is_absent_or_intact(tmp_path):
    records = Folder(tmp_path).solves
    records.put("key", outputs=np.arange(3.0), seconds=2.5)
    assert list(records.get("key")["outputs"]) == [0, 1, 2]
    path = tmp_path / "solves" / "key.npz"
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        record = records.get("key")
        assert record is None or (list(record["outputs"]), record["seconds"]) == ([0, 1, 2], 2.5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checksum_is_the_manuals_formula(version):
    column, g = np.array([[1.5, -2.0, 1e-300]]), 0x9E3779B97F4A7C15
    words = [w ^ (w >> 32) if version == 2 else w for w in column.view("<u8")[0].tolist()]
    total = 8 * g + sum(w * g ** (i + 1) for i, w in enumerate(words, start=1))
    assert int(checksums(column, np.array([7]), version)[0]) == total % 2**64


def test_a_checksum_notices_any_two_flipped_bits():
    words = np.array([2.0, 1.0, 0.0]).view("<u8")
    flips = np.kron(np.eye(3, dtype="<u8"), (1 << np.arange(64, dtype="<u8"))[:, None])
    damaged = (words ^ flips[:, None] ^ flips).reshape(-1, 3)
    sums = checksums(damaged.view("<f8"), np.zeros(len(damaged), int), 2)
    np.testing.assert_array_equal(sums == sums[0], (damaged == words).all(axis=1))


def test_the_history_gives_back_a_request_and_its_result_and_no_damaged_one(tmp_path):
    change = Increment({"a/b": Patch(np.array([3, 4, 90]), np.array([0.5, 0.0, -1e-9]))})
    run = Run({0.0: change, 600.0: change}, "guide", 0, 7200.0, np.ones(2), ("a/b",))
    result, history = Result(np.arange(2.0), {"late": np.ones(2)}, seconds=4.5), History(tmp_path)
    history.record(history.ask(run, "trial", problem="p"), result)

    [(key, entry)] = History(tmp_path).items()
    assert (
        key == entry.run.key == run.key == replace(run, increments=dict(entry.run.increments)).key
    )
    assert entry.uses == [(1, "trial", {"problem": "p"})]
    np.testing.assert_equal(vars(entry.result), vars(result))
    path = tmp_path / f"{key}.h5"
    path.write_bytes(path.read_bytes().replace(np.float64(4.5).tobytes(), bytes(8)))
    assert History(tmp_path)[key].result is None
    assert not History(tmp_path)[key].done


def test_a_gradient_comes_back_from_its_own_file_unless_that_is_damaged(tmp_path):
    path, gradient = tmp_path / "gradient.h5", Spread.of(Leader(), np.array([1.0, 4.5, -2.0]))
    write_vector(path, gradient, 3, {"checksum": checksum(gradient)})
    assert read_vector(path, Leader()).whole().tolist() == [1.0, 4.5, -2.0]
    path.write_bytes(path.read_bytes().replace(np.float64(4.5).tobytes(), bytes(8)))
    with pytest.raises(InputError, match="damaged"):
        read_vector(path, Leader())


def test_a_box_of_a_million_cells_takes_kilobytes(tmp_path):
    change = np.zeros((60, 200, 200))
    change[10:35] = 1e-4
    History(tmp_path).ask(Run.of(Increment.of({"RHOT": change})), "boxes")
    assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*.*")) < 50_000


def test_a_jacobian_that_another_process_holds_locked_is_read(linear_case, python):
    linear_case.run("jacobian")
    script = "import sys, hpc_wxctl as wx; print(wx.open_jacobian(sys.argv[1], skip_failed=True))"
    with (path := linear_case.out / "jacobian.h5").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert "5 outputs × 24 controls" in python("-c", script, path).stdout


def test_a_foreign_jacobian_is_not_overwritten(tmp_path):
    (tmp_path / "jacobian.h5").write_text("someone's work")
    with pytest.raises(InputError, match="would be overwritten"):
        Folder(tmp_path).claim({})


def test_a_folder_from_a_later_release_is_refused(tmp_path):
    (tmp_path / "campaign.json").write_text(json.dumps({"format_version": 3}))
    (tmp_path / "jacobian.h5").touch()
    with pytest.raises(InputError, match="format version 3"):
        Folder(tmp_path).claim({})
