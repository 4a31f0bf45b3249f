"""A plan belongs to its members' goals, even where two goals agree on the unperturbed state."""

import numpy as np
import pytest

MEMBERS = {"count": 3, "hold_out": 1}
FRACTION, AMOUNT = (
    {"cap": 0.9, "tolerance": 0.02, "margin": 0},
    {"cap": None, "cap_mm": 9, "tolerance": 0.02, "margin": 0},
)


class Dry:
    """The unperturbed peak is 10, and the planned members' are 10, 11 and 12."""

    def initial_state(self):
        return {"THETA": np.zeros((1, 2, 1)), "B": np.array([10.0, 1]).reshape(1, 2, 1)}

    def members(self):
        state = self.initial_state()
        return [state | {"B": state["B"] + [[[n], [0.1]]]} for n in range(4)]

    def run(self, state):
        return (state["B"] * (1 + state["THETA"])).ravel()


class Alike(Dry):
    """The planned members' peaks are 10, 10.1 and 10.2."""

    def members(self):
        state = self.initial_state()
        return [state | {"B": state["B"] + n / 10} for n in range(4)]


def test_a_small_margin_is_kept_whole(study):
    """A plan for the other two cuts by 1.1, which leaves the wettest 0.1 short of its 1.2."""
    study.run(f"{__file__}:Alike", AMOUNT | {"margin": None}, members=MEMBERS)
    assert study.answer.margin == pytest.approx(0.1 / 1.2, rel=0.3)
    assert study.answer.norm == pytest.approx((1 + study.answer.margin) * 1.2 / 10.2, rel=1e-3)


@pytest.mark.parametrize("released", [False, True])
def test_an_edited_goal_is_planned_again_and_the_first_plan_is_kept(study, released):
    def norm_for(goal):
        if released:  # such a folder does not say which goal a plan is for
            (study.out / "identities.npz").unlink(missing_ok=True)
        study.run(f"{__file__}:Dry", goal, members=MEMBERS)
        return study.answer.norm

    assert norm_for(FRACTION) == pytest.approx(0.1, rel=0.03)
    assert norm_for(AMOUNT) == pytest.approx(1 - 9 / 12, rel=0.03)
    made = len(study.made)
    assert norm_for(FRACTION) == pytest.approx(0.1, rel=0.03)
    assert len(study.made) == made
