import errno
import fcntl
import os
import re
from pathlib import Path

import pytest

from hpc_wxctl.cluster import doctor
from hpc_wxctl.cluster.launcher import on_ranks
from hpc_wxctl.core.errors import WxctlError
from hpc_wxctl.parallel.leader import Leader

# As a launcher of another MPI does, it starts processes that know nothing of each other.
FOREIGN_LAUNCHER = "sh -c 'shift 2; \"$@\"' foreign"


def verdicts(printed):
    return {topic: verdict for verdict, topic in re.findall(r"^(\w+) +(\w+)", printed, re.M)}


@pytest.mark.parallel
@pytest.mark.both_installs
def test_the_verdicts_are_those_of_the_stack_that_a_campaign_uses(wxctl, linear_case, tmp_path):
    stack = linear_case.run("jacobian").stderr.splitlines()[0]
    before = set(tmp_path.iterdir())
    printed = wxctl("doctor", "--out", tmp_path / "not" / "yet", ranks=2).stdout
    assert verdicts(printed) == {
        "MPI": "ok",
        "run": "ok",
        "HDF5": "ok" if "parallel HDF5" in stack else "warning",
        "PETSc": "warning" if "NumPy" in stack else "ok",
        "locks": "ok",
    }
    assert printed.count("fix:") == printed.count("warning")
    assert set(tmp_path.iterdir()) == before


def test_a_launcher_of_another_mpi_fails_and_the_rest_is_still_checked(wxctl, tmp_path):
    printed = wxctl("doctor", "--launcher", FOREIGN_LAUNCHER, cwd=tmp_path, status=1).stdout
    assert "asked for 2 ranks, but each is one of 1" in printed
    assert doctor.FIXES["MPI"] in printed
    assert (verdicts(printed)["MPI"], verdicts(printed)["locks"]) == ("failure", "ok")


@pytest.mark.parallel
def test_an_install_that_cannot_finish_a_case_fails_and_a_fallback_says_why(wxctl, tmp_path):
    for library in ("matplotlib", "petsc4py"):
        (tmp_path / f"{library}.py").write_text(f"raise TypeError('{library} is broken')")
    env = {"PYTHONPATH": os.pathsep.join(filter(None, [str(tmp_path), os.getenv("PYTHONPATH")]))}
    printed = wxctl("doctor", ranks=2, cwd=tmp_path, env=env, status=1).stdout
    assert re.search(r"^failure +run .*TypeError: matplotlib is broken", printed, re.M)
    assert re.search(r"^warning +PETSc .*petsc4py is broken", printed, re.M)


@pytest.mark.parametrize(
    ("launcher", "cause"),
    [
        (["no-such-launcher"], "No such file"),
        (["sh", "-c", "echo ----- >&2; echo no slots >&2; exit 7"], "status 7: no slots"),
        (["sh", "-c", "exec sleep 60"], "no answer in 1 s"),
    ],
)
def test_a_launcher_that_is_missing_fails_or_hangs_is_named(launcher, cause):
    with pytest.raises(WxctlError, match=cause):
        on_ranks(launcher, 2, print, timeout=1)


def test_ranks_on_one_of_a_jobs_three_nodes_get_a_warning(tmp_path, monkeypatch):
    (tmp_path / "nodes").write_text("a\nb\nc\n")
    monkeypatch.setenv("PBS_NODEFILE", str(tmp_path / "nodes"))
    monkeypatch.setattr(doctor, "_library", lambda leader: "some MPI")
    verdict, detail, fix = doctor._mpi(Leader(), tmp_path)
    assert verdict == "warning"
    assert "this job has 3 nodes but uses only 1" in detail
    assert "$PBS_NODEFILE" in fix


def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize(
    ("flock", "cause"), [(refuse, "No locks available"), (lambda *_: None, "does not hold")]
)
def test_a_disk_with_no_locks_or_false_ones_gets_a_warning(tmp_path, monkeypatch, flock, cause):
    monkeypatch.setattr(fcntl, "flock", flock)
    verdict, detail, _ = doctor._locks(Leader(), tmp_path)
    assert verdict == "warning"
    assert cause in detail


def test_a_folder_that_cannot_be_written_is_a_failure():
    with pytest.raises(WxctlError, match="cannot write in"):
        doctor._locks(Leader(), Path(__file__))
