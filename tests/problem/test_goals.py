"""Each key of a case file's problem, on a Jacobian simple enough to solve by hand."""

import numpy as np
import pandas as pd
import pytest

import hpc_wxctl as wx
from hpc_wxctl.case.load import load_case, tomllib
from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.core.grid import Surface
from hpc_wxctl.optimise.sensitivity import Sensitivity
from hpc_wxctl.problem.goals import pose
from hpc_wxctl.solve.problem import Space

pytestmark = pytest.mark.both_installs

RAIN = np.array([2.0, 4.0, 8.0, 6.0])  # each control moves its own output, one for one
FILES = {
    "field.txt": [1, 5, 8, 3],
    "mask.txt": [1, 1, 0, 0],
    "row.txt": [1, 1, 0, 0],
    "side.txt": [-2],
}
GOALS = {
    "reference = 0.5": [-1, -2, -4, -3],
    "reference = 0.5\nband = 1.5": [0, -0.5, -2.5, -1.5],
    'reference = "field.txt"': [-1, 1, 0, -3],
    "cap = 0.5": [0, 0, -4, -2],
    "cap_mm = 3": [0, -1, -5, -3],
    "floor = 1.5": [1, 2, 4, 3],
    "floor_mm = 5": [3, 1, 0, 0],
    "total_cap = 0.8": [-1, -1, -1, -1],
    "total_floor = 1.2": [1, 1, 1, 1],
    "mean_cap_mm = 3": [-2, -2, -2, -2],
    "mean_floor_mm = 7": [2, 2, 2, 2],
    "cap_mm = 5\ntotal_floor = 1\nwetter_mm = 2.5": None,
    "cap_mm = 5.5\ntotal_floor = 1\nwetter_mm = 1.5": [1.5, 1.5, -2.5, -0.5],
    "cap = 0.5\nregion = { y = [0, 1] }": [0, -2, 0, 0],
    'total_cap = 0.5\nmask = "mask.txt"': [-1.5, -1.5, 0, 0],
    'cap_mm = 7\nconstraints = [{ floor_mm = 3, mask = "mask.txt" }]': [1, 0, -1, 0],
    'cap_mm = 7\nA = "row.txt"\nb = "side.txt"': [-1, -1, -1, 0],
    'floor = 0.75\nA_eq = "row.txt"\nb_eq = "side.txt"': None,
    'floor_mm = 1.5\nA_eq = "row.txt"\nb_eq = "side.txt"': [-0.5, -1.5, 0, 0],
    "cap_mm = 3\nbudget = 1": [0, 0, -1, 0],
}
NORMS = {
    'norm = "l1"': 7,
    'norm = "L2"': 5,
    'norm = "linf"': 4,
    "norm = 3": (3**3 + 4**3) ** (1 / 3),
    'norm = "mix"': 6,
    'norm = "mix"\nl2_share = 0.25': 6.5,
}


@pytest.fixture
def problem_of(tmp_path):
    for name, values in FILES.items():
        np.savetxt(tmp_path / name, values)

    def posed(keys, nominal=RAIN):
        (tmp_path / "case.toml").write_text(
            '[model]\nkind = "builtin"\n[[controls]]\nvariable = "RHOT"\n'
            f'[[problems]]\nname = "p"\n{keys}'
        )
        (settings,) = load_case(tmp_path / "case.toml").problems
        return pose(settings, nominal, Surface.of_length(len(nominal)), Space(), len(nominal))

    return posed


def from_python(keys):
    """The same problem through the API, with arrays in place of files."""

    def with_arrays(table):
        return {
            key: list(map(with_arrays, value))
            if key == "constraints"
            else FILES.get(str(value), value)
            for key, value in table.items()
        }

    return wx.Jacobian.from_arrays(np.eye(4), RAIN).solve(**with_arrays(tomllib.loads(keys)))


@pytest.mark.parametrize("keys", GOALS)
def test_each_goal_gives_its_closed_form_from_a_case_file_and_from_python(problem_of, keys):
    solution, answer = Sensitivity.of(np.eye(4)).solve(problem_of(keys)), from_python(keys)
    if GOALS[keys] is None:
        assert solution.status == answer.status == "infeasible"
    else:
        assert solution.perturbation == pytest.approx(GOALS[keys], abs=1e-6)
        assert answer.controls == pytest.approx(GOALS[keys], abs=1e-6)


@pytest.mark.parametrize("norm", NORMS)
def test_each_norm_gives_its_closed_form_from_a_case_file_and_from_python(problem_of, norm):
    keys = f"floor_mm = 5\nregion = {{ y = [0, 0] }}\n{norm}\n"
    keys += "constraints = [{ cap_mm = 4, region = { y = [2, 2] } }]"
    assert Sensitivity.of(np.eye(4)).solve(problem_of(keys)).norm == pytest.approx(NORMS[norm])
    assert from_python(keys).norm == pytest.approx(NORMS[norm])


@pytest.mark.parametrize("key", ["reference", "cap", "floor", "total_cap", "total_floor"])
def test_a_goal_that_is_met_already_needs_no_change_and_has_no_miss(problem_of, key):
    for seed in range(5):
        problem = problem_of(f"{key} = 1", np.random.default_rng(seed).uniform(0, 9, 37))
        solution = Sensitivity.of(np.eye(37)).solve(problem)
        assert not solution.perturbation.any()
        assert problem.miss(solution.outputs) == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('norm = "l2"', "a goal is missing"),
        ("cap = 0.9\nnorm = 0.5", "a number from 1 up"),
        ("cap = 0.9\nband = 1", "band needs a reference"),
        ("cap = 0.9\nl2_share = 0.5", 'needs norm = "mix"'),
        ("cap = nan", "cap: should be a finite number"),
        ('cap = 0.9\nA = "row.txt"', "A and b go together"),
        ('A = "side.txt"\nb = "side.txt"', r"side.txt\) has shape \(1,\).* 4 controls"),
        ('reference = "side.txt"', r"side.txt\) has shape \(1,\)"),
        ('reference = "absent.txt"', "absent.txt"),
        ("cap = 0.9\nregion = { y = [7, 9] }", "holds no cell: their centres lie at y 0 to 3"),
    ],
)
def test_a_problem_that_cannot_be_posed_is_refused_by_name(problem_of, keys, cause):
    with pytest.raises(wx.InputError, match=cause):
        problem_of(keys)


def test_a_fraction_with_a_band_does_not_read_as_millimetres():
    words = [from_python(keys).summary["goal"] for keys in list(GOALS)[:2]]
    assert words == [
        "50% of the uncontrolled output in every cell",
        "50% of the uncontrolled output ± 1.5 in every cell",
    ]


def test_own_rows_saved_by_pandas_gain_no_row_from_their_headings(problem_of, tmp_path):
    pd.DataFrame([[1.0, 1, 0, 0]]).to_csv(tmp_path / "A.csv", index=False)
    pd.Series([-2.0]).to_csv(tmp_path / "b.csv", index=False)
    rows = problem_of('A = "A.csv"\nb = "b.csv"').limits
    assert (rows.matrix.toarray().tolist(), rows.upper.tolist()) == ([[1, 1, 0, 0]], [-2])


def test_the_goal_in_words_states_its_region_and_budget():
    answer = from_python("cap = 0.5\nregion = { y = [0, 1] }\nbudget = 1")
    assert answer.summary["goal"] == (
        "a peak of at most 50% of the uncontrolled peak within y = 0 to 1, as nearly as a norm of "
        "1 allows"
    )


def test_the_words_that_stored_keys_hold_are_those_of_the_release():
    region, more = {"x": [36000, 44000], "lat": [34, 35.5]}, [{"reference": 0.9, "band": 0.5}]
    settings = ProblemSettings(name="p", cap=0.85, region=region, constraints=more, budget=2)
    assert settings.goal == (
        "cap 0.85 in x 36000 to 44000, lat 34 to 35.5; "
        "reference 90% of the uncontrolled rain ± 0.5 mm, on a budget of 2"
    )
