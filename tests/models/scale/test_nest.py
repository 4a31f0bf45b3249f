"""One start of SCALE-RM for several domains, or for several runs."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from running import outputs_of

from hpc_wxctl.case.load import load_case
from hpc_wxctl.cli import main
from hpc_wxctl.core.errors import InputError, RunFailed
from hpc_wxctl.core.grid import NOMINAL, Increment
from hpc_wxctl.core.runs import Run
from hpc_wxctl.models.builtin import guide_for
from hpc_wxctl.models.scale import ScaleModel
from hpc_wxctl.models.scale.config import Counts
from hpc_wxctl.models.scale.nest import read_domains
from hpc_wxctl.models.scale.tiles import TileSet

LAUNCHER = "&PARAM_LAUNCHER NUM_DOMAIN = 2, CONF_FILES = outer, inner, PRC_DOMAINS = 2, 4 /\n"
PER_UNIT = 600**2 / 2  # the stand-in's rainfall for each unit of RHOT in a column
CHANGE = np.random.default_rng(4).random((3, 8, 6))


@pytest.fixture
def nest(synthetic):
    """Two domains with the same state, in files of the same names."""
    outer, case = synthetic(2, 1, 0, folder="outer"), synthetic(2, 2, 0)
    outer.edit("../init", "../../outer/init")
    outer.edit('"out"', '"d1/out"')
    outer.prepend("&PARAM_COMM_CARTESC_NEST ONLINE_IAM_PARENT = T /")
    case.prepend("&PARAM_COMM_CARTESC_NEST ONLINE_IAM_DAUGHTER = T /")
    shutil.copy(outer.config, case.config.with_name("outer.conf"))
    case.config.rename(case.config.with_name("inner.conf"))
    case.config.write_text(LAUNCHER.replace("outer, inner", '"outer.conf", "inner.conf"'))
    return case


@pytest.mark.parametrize(
    ("keys", "added"),
    [({}, CHANGE.sum(axis=0)), ({"control_domain": 1}, CHANGE.sum(axis=0).mean())],
    ids=["inner", "outer"],
)
def test_a_change_in_either_domain_reaches_the_inner_rainfall(nest, tmp_path, keys, added):
    model, increment = nest.model(ranks=3, launcher=["env"], **keys), Increment.of({"RHOT": CHANGE})
    changed, nominal = outputs_of(model, [increment, NOMINAL], nest.scratch)
    expected = nest.rainfall() + nest.rainfall().mean()
    np.testing.assert_allclose(nominal, expected.ravel())
    np.testing.assert_allclose(changed, (expected + added * PER_UNIT).ravel())

    model.write_restart(Run.of(increment), tmp_path / "hand")
    subprocess.run([nest.executable, "run.conf"], cwd=tmp_path / "hand", check=True)
    (means,) = TileSet(tmp_path / "hand/out", Counts(2, 2)).read("PREC")
    np.testing.assert_allclose(120 * means.sum(axis=0).ravel(), changed)


@pytest.mark.parametrize("named", [True, False])
def test_the_outer_domain_runs_alone_when_its_rainfall_counts(nest, named):
    keys = {"config": nest.config.with_name("outer.conf")} if named else {"output_domain": 1}
    (rainfall,) = outputs_of(nest.model(**keys), [NOMINAL], nest.scratch)
    np.testing.assert_allclose(rainfall, nest.rainfall().ravel())


def test_the_domain_with_more_steps_gets_more_ranks(nest):
    inner = nest.config.with_name("inner.conf")
    inner.write_text(inner.read_text().replace("TIME_DT = 10", "TIME_DT = 2.5D0, NONE = 1"))
    assert [tiling.total for tiling in nest.model(ranks=5).tilings] == [1, 4]


def test_the_fingerprint_covers_the_outer_domain_and_where_the_controls_lie(nest):
    inner, outer = (nest.model(ranks=2, control_domain=n).fingerprint() for n in (2, 1))
    assert {name for name in inner if inner[name] != outer[name]} == {"domains"}
    assert {"outer.conf", "../../outer/init/state.pe000001.nc"} < set(inner)


def test_the_default_guide_starts_from_the_inner_domain(nest):
    assert guide_for(nest.model(ranks=2).settings).restart.name == "inner.conf"
    with pytest.raises(InputError, match="has controls in 1, rainfall in 2; give another"):
        guide_for(nest.model(ranks=2, control_domain=1).settings)


def test_init_writes_a_case_that_opens(nest, tmp_path):
    path = tmp_path / "case.toml"
    words = ["init", nest.config, "--out", path, "--executable", nest.executable]
    assert main(list(map(str, words))) == 0
    assert ScaleModel(load_case(path).model).tilings == [(1, 1), (1, 1)]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "ranks = 1 cannot share .* ranks of its own for each domain; try 2, 3, 4"),
        ({"output_domain": 3}, "has no domain 3: it has 2"),
        ({"control_domain": 2, "output_domain": 1}, "carries nothing outwards"),
    ],
)
def test_impossible_choices_of_domains_are_refused(nest, keys, cause):
    with pytest.raises(InputError, match=cause):
        nest.model(**keys)


@pytest.mark.parametrize(
    ("launcher", "named", "cause"),
    [
        ("NUM_BULKJOB = 4", "run.conf", "name one member's run.conf"),
        ("NUM_DOMAIN = 2", "run.conf", "NUM_DOMAIN = 2, but not that many CONF_FILES"),
        ("", "inner.conf", "one of several domains, and no launcher files"),
    ],
)
def test_a_launcher_that_starts_no_single_forecast_is_refused(nest, launcher, named, cause):
    nest.config.write_text(f"&PARAM_LAUNCHER {launcher} /")
    with pytest.raises(InputError, match=cause):
        read_domains(nest.config.with_name(named))


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ("NUM_BULKJOB = 2", ""),
        ("BULKJOB = T", ""),
        ("NUM_BULKJOB = 2, ADD_BULKJOB_PATH = T", "0001"),
    ],
)
def test_the_launcher_says_where_a_nested_members_paths_begin(nest, tmp_path, keys, start, linked):
    job, member = tmp_path / "job", tmp_path / "job/0001"
    job.mkdir()
    (job / "launch.conf").write_text(nest.config.read_text().replace("NUM_", f"{keys}, NUM_"))
    nest.config.unlink()
    if linked:
        member.symlink_to(nest.config.parent)
    else:
        nest.config.parent.rename(member)
    configs, _ = read_domains(member / "inner.conf")
    assert [config.folder for config in configs] == [job / start] * 2


def test_each_member_of_a_bulk_job_has_its_own_state(nest):
    sizes = [1, 2, 0, 3, 0, 4, 5]
    increments = [Increment.of({"RHOT": size * CHANGE}) for size in sizes]
    rainfalls = outputs_of(nest.model(ranks=2, bulk=3, launcher=["env"]), increments, nest.scratch)
    expected = np.multiply.outer(sizes, CHANGE.sum(axis=0).ravel() * PER_UNIT)
    np.testing.assert_allclose(rainfalls - rainfalls[2], expected)


def test_a_crash_names_its_member_and_leaves_no_change_behind(synthetic):
    case = synthetic(1, 1)
    model = case.model(bulk=2, launcher=["env"])
    increments = [Increment.of({"RHOT": size * CHANGE}) for size in (1, 2, 3, 1e4)]
    with pytest.raises(RunFailed, match="too hot") as failure:
        outputs_of(model, increments, case.scratch)
    assert failure.value.member == 3
    for rainfall in outputs_of(model, [NOMINAL, NOMINAL], case.scratch):
        np.testing.assert_allclose(rainfall, case.rainfall().ravel())


def test_a_member_that_keeps_crashing_costs_only_its_own_column(synthetic, wxctl, tmp_path):
    case, path = synthetic(1, 1), tmp_path / "case.toml"
    cells = "x = [0, 1000], z = [0, 100]"
    path.write_text(f"""
        controls = [
            {{ variable = "RHOT", step = 0.5, region = {{ y = [0, 1000], {cells} }} }},
            {{ variable = "RHOT", step = 1e4, region = {{ y = [1000, 2000], {cells} }} }},
            {{ variable = "RHOT", step = 0.5, region = {{ y = [2000, 4000], {cells} }} }},
        ]
        farm = {{ retries = 0, skip_failed = true, shared_scratch = "scratch" }}
        [model]
        kind = "scale-rm"
        executable = {json.dumps(str(case.executable))}
        config = {json.dumps(str(case.config))}
        launcher = ["env"]
        bulk = 3
    """)
    wxctl("jacobian", path, "--out", tmp_path / "out", env={"WXCTL_NO_MPI": "1"})
    import h5py

    with h5py.File(tmp_path / "out/jacobian.h5") as file:
        columns = file["jacobian"][:][[0, 2, 3]]
    np.testing.assert_allclose(columns, PER_UNIT * np.eye(48)[[0, 12, 18]], atol=1e-6)
