"""Every search on bumps and on a user's patterns, against CVXPY's optimum on the same basis."""

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from toy import Toy

import hpc_wxctl as wx
from hpc_wxctl.core.errors import InputError
from hpc_wxctl.solve.problem import Space

SHAPE = (12, 19, 1)
Z, Y, _ = np.indices(SHAPE).reshape(3, -1, 1)
PLACES = np.arange(8)
NOMINAL = 8 * np.exp(-((PLACES - 3.3) ** 2) / 6)
METHODS = ["boxes", "ensemble", "adjoint", "guided"]
BUMPS = {"basis": "bumps", "size": {"y": 2, "z": 3}}


def storm(z=5.0, y=9.0):
    packet = np.exp(-((Z - z) ** 2) / 10 - (Y - y) ** 2 / 16) * np.cos(0.5 * Y + PLACES / 3)
    return packet * NOMINAL / 8


def linear(matrix, **table):
    return Toy(
        lambda heat, _: NOMINAL + heat @ matrix, SHAPE, jacobian=lambda *_: matrix, tables=[table]
    )


@pytest.fixture
def patterns(tmp_path):
    """Blobs in no order, whose heights span six powers of ten."""
    random = np.random.default_rng(0)
    z, y = random.uniform(0, SHAPE[:2], (24, 2)).T
    blobs = np.maximum(1 - ((Z - z) ** 2 + (Y - y) ** 2) / 16, 0) * 10 ** random.uniform(-3, 3, 24)
    np.save(tmp_path / "blobs.npy", blobs.T.reshape(-1, *SHAPE))
    return {"basis": "file", "file": tmp_path / "blobs.npy"}


@pytest.mark.parametrize("sign", ["both", "negative"])
@pytest.mark.parametrize("basis", ["bumps", "patterns"])
@pytest.mark.parametrize("method", METHODS)
def test_a_search_comes_near_the_optimum_of_its_basis(method, basis, sign, patterns):
    model = linear(storm(), **(BUMPS if basis == "bumps" else patterns), sign=sign)
    vectors = model.controls.groups[0].basis.matrix.toarray()
    field = vectors / vectors.max(axis=0) @ cp.Variable(vectors.shape[1])
    rows = [NOMINAL + field @ storm() <= 0.9 * NOMINAL.max(), *[field <= 0] * (sign == "negative")]
    least = cp.Problem(cp.Minimize(cp.norm(field)), rows).solve(cp.CLARABEL)

    guide = linear(storm(5.5, 10)) if method == "guided" else None
    runs = 10 if method in ("adjoint", "guided") else 40
    [*_, (_, [best])] = model.passes([model.ask(cap=0.9, tolerance=0.01)], runs, method, guide)
    assert model.spent <= runs
    assert best.miss <= 0.01
    assert 0.98 * least <= np.linalg.norm(best.heat) <= 1.15 * least
    made = np.array([heat for heat, _ in model.changes]).T
    assert vectors @ np.linalg.lstsq(vectors, made, rcond=None)[0] == pytest.approx(made, abs=1e-6)
    assert sign == "both" or made.max() <= 0


def test_controls_within_the_separable_bounds_keep_the_bounds_of_the_field():
    random = np.random.default_rng(1)
    basis = sparse.csr_matrix(random.normal(size=(30, 6)) * [1, 1e3, 1e-3, 1, 1, 1])
    space = Space(-random.uniform(1, 2, 30), 0.5, random.uniform(1, 2, 30), 3.0, basis)
    box = space.separable()
    corners = np.where(np.indices([2] * 6).reshape(6, -1).T, box.lower, box.upper) @ basis.T
    assert (space.lower <= corners.min(axis=0)).all()
    assert 0.4 < corners.max() <= 0.5 + 1e-12
    assert box.measure * box.scale**2 == pytest.approx(9 * space.measure @ basis.toarray() ** 2)


def mixed(method, **size):
    low, high = {"z": [0, 700]}, {"z": [800, 1200]}
    bumps = {"basis": "bumps", "size": {"y": 3, **size}, "region": low, "lower": -0.3}
    guide = (
        {"guide": {"kind": "python", "object": "ensembles:Shower"}} if method == "guided" else {}
    )
    return {
        "controls": [{"variable": "THETA", "region": high}, {"variable": "THETA", **bumps}],
        "search": {"method": method, "max_runs": 24},
        **guide,
    }


@pytest.mark.parametrize("method", METHODS)
def test_a_campaign_on_bumps_beside_cells_resumes_and_opens_with_its_answer(study, method):
    study.run(**mixed(method))
    made, answer = len(study.made), xr.load_dataset(study.out / "cap/perturbation.nc").THETA
    study.run(**mixed(method))
    assert len(study.made) == made
    assert study.answer.verified_miss < 0.2
    again = wx.open_jacobian(study.out).solve(cap=0.9).perturbation.THETA
    assert again.values == pytest.approx(answer.values, abs=1e-5)
    with pytest.raises(InputError, match="controls 2: basis"):
        study.run(**mixed(method, y=2))


def test_a_guide_plans_on_members_with_bumps(study):
    members = {"count": 2, "hold_out": 0, "spread": {"THETA": 0.03}}
    study.run(problem={"tolerance": 0.05, "norm": "l1"}, members=members, **mixed("guided"))
    assert study.history.used_for("trial", guide="plan")
    assert study.answer.verified_miss <= 0.05
