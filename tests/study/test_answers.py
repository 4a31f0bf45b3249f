"""What is reported of an answer, and what keeps it, on models that can be solved by hand."""

import numpy as np
import pytest

import hpc_wxctl as wx

MODEL = """
import numpy as np

class Linear:
    def initial_state(self):
        return {{"RHOT": np.zeros((1, {cells}, 1))}}

    def run(self, state):
        x = state["RHOT"].ravel()
        return {outputs}
"""
FIRST = '[[problems]]\nname = "first"\ncap = 0.9\ntolerance = 0.001\n'
SECOND = '[[problems]]\nname = "second"\ncap = 0.95\n'


def use(case, outputs, problems, cells=1):
    (case.folder / "model.py").write_text(MODEL.format(cells=cells, outputs=outputs))
    case.write(problems=problems)


def test_a_refined_answer_outlasts_other_problems_and_status_says_when_all_is_done(
    linear_case, wxctl
):
    """10 + x + x²/10 falls to 9 at x = √15 − 5, where the linear answer is −0.99."""

    def status():
        return wxctl("status", linear_case.out).stdout.splitlines()[0].partition(": ")[2]

    use(linear_case, "10 + x + 0.1 * x**2", FIRST + SECOND)
    linear_case.run("jacobian")
    assert status().startswith("not finished")
    linear_case.run("verify")
    (linear_case.out / "jacobian.h5").touch()  # as a copy of the folder may
    assert status() == "finished; problems: 2 verified"

    linear_case.write(problems=FIRST + SECOND.replace("0.95", "0.96"))
    for command in ("solve", "tradeoff"):
        linear_case.run(command)
        first, second = wx.open_results(linear_case.out).values()
        assert (first.status, second.status) == ("verified", "solved")
        assert first.perturbation.RHOT.item() == pytest.approx(15**0.5 - 5, abs=0.0013)
        assert second.perturbation.RHOT.item() == pytest.approx(-0.4 / 1.01)
    assert status() == "not finished; problems: 1 verified, 1 solved"


def test_a_goal_that_the_control_breaks_is_never_called_met(linear_case):
    """The first cell must change by 2, which the Jacobian takes to add 0.2 mm, and not 3.96."""
    rows = '[[problems]]\nname = "p"\ncap_mm = 8\nA_eq = [[1, 0]]\nb_eq = [2]\n'
    use(linear_case, "[6 + 0.99 * x[0] ** 2 + x[1]]", rows, cells=2)
    linear_case.run("jacobian")
    assert "The goal is broken" in linear_case.run("verify").stderr
    entry = linear_case.summary["problems"]["p"]
    assert (entry["verified_violation"], entry["verified_miss"]) == (pytest.approx(1.96), None)


def test_a_stored_column_with_two_flipped_signs_is_run_again(linear_case):
    import h5py

    use(linear_case, "[10, 5] + x * [2, 1]", SECOND)
    linear_case.run("jacobian")
    with h5py.File(linear_case.out / "jacobian.h5", "r+") as file:
        file["jacobian"][0] *= -1
    linear_case.run("jacobian")
    np.testing.assert_allclose(linear_case.jacobian, [[2, 1]])
