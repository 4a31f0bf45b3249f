import shutil
from pathlib import Path

import numpy as np
import pytest
from netCDF4 import Dataset

from hpc_wxctl.case.builtin import BuiltinSettings
from hpc_wxctl.case.controls import ControlSettings
from hpc_wxctl.case.load import load_case
from hpc_wxctl.case.members import MemberSettings
from hpc_wxctl.controls import build
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.core.grid import Field, Increment, Surface
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models import open_model
from hpc_wxctl.problem.members import Members


class Filed:
    """A model whose file holds its humidity at each point of a line."""

    variables, members = ("THETA", "QV"), ()

    def __init__(self, humidity=(1.0, 1.0), levels=1):
        self.humidity, self.levels = np.array(humidity), levels

    def member(self, path):
        return Filed(np.loadtxt(path))

    def field(self, name):
        values = np.tile(self.humidity[:, None], (self.levels, 1, 1))
        z, y = 100 * np.arange(self.levels) ** 1.3, 500.0 * np.arange(len(self.humidity))
        return Field(name, values if name == "QV" else 0 * values, z, y, np.zeros(1))

    def surface(self):
        return Surface(np.zeros(1), np.zeros(1), periodic="y")

    def fingerprint(self):
        return {"file": str(self.humidity)}

    def check(self, run):
        pass


def members_of(model, **keys):
    controls = build([ControlSettings(variable="QV")], model)
    return Members(MemberSettings(**keys), model, controls)


@pytest.fixture
def ensemble(tmp_path):
    """In a folder whose name would be a pattern, and with the mean beside the members."""
    for number, name in enumerate(["0003", "0001", "mean", "0002", "0004"]):
        (folder := tmp_path / "ens [a]" / name).mkdir(parents=True)
        (folder / "run.conf").write_text(f"{number / 8} {2 - number / 2}")
    return tmp_path / "ens [a]" / "*" / "run.conf"


def test_drawn_noise_has_the_spread_and_length_that_were_asked_for():
    model = Filed(np.ones(200), levels=20)
    members = members_of(model, count=150, spread={"theta": 0.3}, length={"y": 1000, "z": 300})
    noise = [members.difference(m.key).patches["THETA"].amounts for m in members.planned]
    noise = np.reshape(noise, (150, 20, 200))
    np.testing.assert_allclose(noise.std(axis=(0, 2)), 0.3, rtol=0.05)
    for cells in (2, 4, 8):  # smoothing by a Gaussian of length L gives exp(−r²/4L²)
        correlation = np.mean(noise * np.roll(noise, cells, axis=2)) / noise.var()
        assert correlation == pytest.approx(np.exp(-((500 * cells) ** 2) / 4e6), abs=0.02)


def test_held_out_members_are_the_same_whatever_the_count_and_differ_from_the_planned():
    few, many, other = (members_of(Filed(), **k) for k in ({"count": 0}, {}, {"seed": 1}))
    assert few.held_out == many.held_out
    assert len({m.key for m in (*many.planned, *many.held_out, *other.held_out)}) == 8 + 2 * 16


def test_a_drawn_members_run_is_its_noise_and_the_change():
    members, change = members_of(Filed()), np.array([[[0.0], [2.0]]])
    key, increment = members.planned[0].key, Increment.of({"THETA": change})
    run = members.request(Run({0.0: increment, 60.0: increment}, member=key))
    noise = members.difference(key).added_to("THETA", 0 * change)
    np.testing.assert_array_equal(run.added_to("THETA", 0 * change), noise + change)
    assert run.member is None and run.increments[60.0] is increment


def test_configs_are_sorted_and_the_last_are_held_out(ensemble):
    members = members_of(Filed(), configs=ensemble, hold_out=1)
    names = [member.name for member in members.planned + members.held_out]
    assert names == [f"ens [a]/000{n}/run.conf" for n in (1, 2, 3, 4)]
    assert len(members.held_out) == 1
    assert members_of(Filed(), configs=ensemble, hold_out=1, count=1).held_out == members.held_out
    first = members.planned[0].key
    assert Path(members.request(Run(member=first)).member).read_text() == "0.125 1.5"
    assert members.difference(first).patches["QV"].amounts.tolist() == [-0.875, 0.5]
    assert members.least(Filed().field("QV")).ravel().tolist() == [0, 0.5]  # 0004 has 0.5 and 0


def test_a_members_key_follows_its_files_and_a_copy_is_known_for_one(ensemble):
    before, folder = members_of(Filed(), configs=ensemble, hold_out=1), ensemble.parents[1]
    (folder / "0002" / "run.conf").write_text("7 7")
    shutil.copy(folder / "0001" / "run.conf", folder / "0004")
    after = members_of(Filed(), configs=ensemble, hold_out=1)
    assert [a == b for a, b in zip(before.planned, after.planned, strict=True)] == [1, 0, 1]
    assert after.held_out[0].twin == after.planned[0].name
    assert after.held_out[0].key != after.planned[0].key


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("spread = { THEAT = 1 }", "no variable THEAT; did you mean 'THETA'"),
        ("spread = 0.3", "spread: name its variable"),
        ("spread = { THETA = 0 }", "spread.THETA: should be greater than 0"),
        ("count = 100_000_000", "count: should be less than or equal to 10000"),
        ('configs = "ens [a]/*/run.cfg"', "no file matches .*run.cfg"),
        ('configs = "ens [a]/*"', "matches the folder"),
        ('configs = "ens [a]/*/run.conf"', "gives 4 members, too few for hold_out = 16"),
        ('configs = "*/*/run.conf"\ncount = 3\nhold_out = 2', "for count = 3 and hold_out = 2"),
        ('configs = "*/*/run.conf"\nspread = { QV = 1 }', "and spread draws them; give one"),
        ('configs = "*.txt"\nhold_out = 1', "wide.txt has QV on another grid"),
    ],
)
def test_bad_members_are_refused_by_cause(ensemble, tmp_path, keys, cause):
    (tmp_path / "wide.txt").write_text("1 1 1")
    (path := tmp_path / "case.toml").write_text(
        f'[model]\nkind = "builtin"\n[[controls]]\nvariable = "QV"\n[members]\n{keys}'
    )
    with pytest.raises(InputError, match=cause):
        case = load_case(path)
        Members(case.members, Filed(), build(case.controls, Filed()))


def test_a_real_members_difference_counts_heat_once(shared_data, tmp_path):
    for name in ("0001", "mean"):
        shutil.copytree(
            shared_data / "warm-bubble-2d", tmp_path / name, copy_function=shutil.copyfile
        )
    with Dataset(sorted((tmp_path / "0001").glob("init*.nc"))[0], "r+") as tile:
        tile["RHOT"][3, 0, 5] += 0.25
    model = open_model(BuiltinSettings(kind="builtin", restart=tmp_path / "mean" / "run.conf"))
    members = members_of(model, configs=tmp_path / "*" / "run.conf", hold_out=0)
    [(name, patch)] = members.difference(members.planned[0].key).patches.items()
    assert (name, patch.cells.tolist()) == ("RHOT", [5 * 40 + 3])
    assert patch.amounts == pytest.approx(0.25)
