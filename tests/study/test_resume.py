from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.parallel


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.both_installs
def test_a_torn_column_or_run_is_made_again_and_nothing_else(linear_case):
    import h5py

    linear_case.run("jacobian")
    whole = linear_case.jacobian
    with h5py.File(linear_case.out / "jacobian.h5", "r+") as file:
        file["jacobian"][7, 3:] = 0
    [nominal] = (linear_case.out / "runs").glob("*.h5")
    nominal.write_bytes(nominal.read_bytes()[:100])
    linear_case.run("jacobian", ranks=2)
    assert linear_case.runs[25:] == ["nominal", "7"]
    np.testing.assert_array_equal(linear_case.jacobian, whole)


def test_a_run_that_is_damaged_but_keeps_its_size_is_made_again(linear_case):
    linear_case.run("jacobian")
    [nominal] = (linear_case.out / "runs").glob("*.h5")
    nominal.write_bytes(bytes(nominal.stat().st_size))
    linear_case.run("jacobian")
    assert linear_case.runs[25:] == ["nominal"]


def test_a_kill_costs_at_most_the_runs_in_flight(python):
    benchmark = Path(__file__).parents[2] / "benchmarks" / "kill_resume.py"
    stages = "start-up", "columns", "columns", "solve"
    flags = "--campaigns", 1, "--most-ranks", 2, "--methods", "columns", "--stages", *stages
    assert "| all | 4 |" in python(benchmark, *flags, timeout=400).stdout


def test_new_problems_bounds_or_rank_counts_repeat_no_run(linear_case):
    import h5py

    linear_case.run("jacobian")
    linear_case.run("verify", ranks=2)
    linear_case.write(problems=linear_case.PROBLEMS + '[[problems]]\nname = "new"\ncap = 0.5')
    linear_case.run("verify")
    assert len(linear_case.runs) == linear_case.summary["runs"] == 28

    linear_case.write(controls='variable = "RHOT"\nstep = 0.1\nlower = -5')
    linear_case.run("jacobian")
    assert len(linear_case.runs) == 28
    with h5py.File(linear_case.out / "jacobian.h5") as file:
        assert (file["lower"][:] == -5).all()


def test_a_changed_step_or_model_is_refused_by_name_with_nothing_overwritten(linear_case):
    linear_case.run("jacobian")
    before = contents(linear_case.out)
    linear_case.write(controls='variable = "RHOT"\nstep = 0.2')
    assert "controls 1: step" in linear_case.run(status=2).stderr
    linear_case.write()
    with (linear_case.folder / "model.py").open("a") as file:
        file.write("NOMINAL += 1\n")
    assert "model.py" in linear_case.run(status=2).stderr
    assert contents(linear_case.out) == before


def test_a_model_that_never_ran_may_be_mended_in_the_same_folder(linear_case):
    source = linear_case.folder / "model.py"
    good = source.read_text()
    source.write_text(good + "del NOMINAL\n")
    assert "NameError" in linear_case.run("jacobian", status=1).stderr
    source.write_text(good)
    linear_case.run("jacobian")
    np.testing.assert_allclose(linear_case.jacobian, linear_case.true_jacobian, atol=1e-10)


def test_a_second_job_is_refused_until_the_first_is_dead(linear_case, wxctl):
    with linear_case.start("jacobian", env={"FAULT": "hang", "VICTIMS": "3"}) as first:
        try:
            linear_case.wait_for(lambda: "3" in linear_case.runs)
            assert f"process {first.pid}" in linear_case.run("jacobian", status=1).stderr
            status = wxctl("status", linear_case.out).stdout
        finally:
            first.kill()
    assert "running" in status
    assert f"{len(linear_case.runs) - 2} of 24 done" in status
    linear_case.run("jacobian")
    assert len(linear_case.runs) == 26
