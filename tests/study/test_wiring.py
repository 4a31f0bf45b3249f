"""What `wxctl check` says of a model that is wired wrongly."""

import pytest

MODEL = """
import numpy as np

class Model:
    def initial_state(self):
        return {{"RHOT": np.full((1, 4, 1), {level})}}

    def run(self, state):
        used = state["RHOT"][0, :2, 0].astype(float)
        return 1 + np.abs(np.r_[used[0] - used[1], used[1] - used[0]]) + {noise} * np.random.rand()
"""
CONTROL = '[[controls]]\nvariable = "RHOT"\n'


@pytest.fixture
def check(tmp_path, wxctl):
    def run(controls=CONTROL, level=1.0, noise=0):
        (tmp_path / "model.py").write_text(MODEL.format(level=level, noise=noise))
        (case := tmp_path / "case.toml").write_text(
            f'[model]\nkind = "python"\nobject = "model.py:Model"\n{controls}'
        )
        return wxctl("check", case)

    return run


def test_a_sound_model_passes_though_a_uniform_change_would_cancel(check):
    assert "each control reaches the outputs" in check().stdout


def test_noise_and_rounding_are_warned_of(check):
    said = check(level=2.0**48, noise=1e-3).stderr
    assert "the same run gave outputs that differ" in said
    assert "rounds a step of RHOT by up to 31%" in said  # half of 2⁻⁴, over 0.1


def test_a_table_without_effect_is_warned_of_if_its_variable_has_one_elsewhere(check):
    ended = check("".join(f"{CONTROL}region = {{ y = {span} }}\n" for span in ([0, 1], [2, 3])))
    assert "a step of RHOT has no effect" in ended.stderr
