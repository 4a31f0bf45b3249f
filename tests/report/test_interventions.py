"""Effort and sites, from outcomes whose figures can be added up by hand."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import hpc_wxctl as wx
from hpc_wxctl.core import wording
from hpc_wxctl.core.amounts import BY_CELL, TOTALS
from hpc_wxctl.outcome import BlockGrid, effects
from hpc_wxctl.store.results import read_outcome, write_outcome

TIMES = (0.0, 300.0, 600.0)


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(outcome_of, tmp_path_factory):
    """A block of two cells is warmed, and later cooled and dried; a lone cell is dried."""
    theta, vapour = np.zeros((2, 3, 4, 6, 1))
    theta[0, 1, 2:4], theta[2, 1, 2:4] = 0.5, -0.25
    vapour[2, 1, 2], vapour[1, 0, 5] = -0.003, -0.001
    diagnostics = {
        TOTALS: np.array([[0, 3e9, 0, 0, 0, 0], [300, 0, 0, 0, 0, 2e3], [600, 0, 15e8, 0, 0, 6e3]]),
        BY_CELL: np.array(
            [
                [0, 1, 2, 0, 0.5, 0, 0, 0, 1e9, 0, 0],
                [0, 1, 3, 0, 0.5, 0, 0, 0, 2e9, 0, 0],
                [300, 0, 5, 0, 0, 0, 0, 0, 0, 0, -2e3],
                [600, 1, 2, 0, -0.25, 0, 0, 0, -5e8, 0, -6e3],
                [600, 1, 3, 0, -0.25, 0, 0, 0, -1e9, 0, 0],
            ]
        ),
    }
    outcome = outcome_of(
        {
            "changes": {"THETA": theta, "QV": vapour},
            "diagnostics": diagnostics,
            "norm_name": "l2",
            "sites_proof": "no other choice is better",
            "restart": "p0/restart/run.sh",
        },
        variables=("THETA", "QV"),
        times=TIMES,
        sensitivity={},
        blocks=tuple(BlockGrid("THETA", time, (0, 0, 0), (4, 6, 1), (1, 2, 1)) for time in TIMES),
    )
    air = outcome.fields["THETA"]
    ground = {
        "height": air.z[:, None, None] - 100 + np.zeros((4, 6, 1)),
        "lon": np.array([[179.7, 179.8, 179.9, -179.9, -179.8, -179.7]]).T,
        "lat": np.full((6, 1), 35.0),
    }
    units = {"THETA": "K", "QV": "kg/kg"}
    fields = {name: replace(air, name=name, units=units[name], **ground) for name in units}
    outcome = replace(outcome, fields=fields, surface=replace(outcome.surface, thickness=500.0))
    folder = tmp_path_factory.mktemp("sites")
    write_outcome(outcome, folder)
    (folder / "log").write_text("\n".join(effects.log_lines(outcome)), "utf-8")
    return folder


def test_effort_is_given_in_all_and_by_time_with_what_it_is_per(folder):
    summary = json.loads((folder / "summary.json").read_text())
    *totals, by_time = summary["problems"]["p0"]["effort"].values()
    assert (totals, summary["slab_thickness"]) == ([3e9, 1.5e9, 0, 0, 8], 500)
    assert [(row["time"], row["water_removed_t"]) for row in by_time] == [
        (0, 0),
        (300, 2),
        (600, 6),
    ]
    log = (folder / "log").read_text("utf-8")
    assert (
        "effort in a slab 500 m thick: 3.00 GJ of heat added, 1.50 GJ of heat removed, 8.0" in log
    )
    assert "at 5 min: 2.00 t of water removed\n" in log
    assert "by hand: p0/restart/run.sh" in log
    assert summary["problems"]["p0"]["sites_proof"] in log


def test_a_block_is_one_site_through_all_times_and_variables(folder):
    rows = rows_of(folder / "p0/sites.csv")
    expected = {
        "site": [1, 1, 2],
        "time_s": [0, 600, 300],
        "y_m": [1500, 1500, 2750],
        "z_m": [750, 750, 250],
        "height_m": [650, 650, 150],
        "lon_deg": [180, 180, -179.7],
        "cells": [2, 2, 1],
        "change_THETA": [0.5, -0.25, 0],
        "change_QV": [0, -0.003, -0.001],
        "theta_K": [0.5, -0.25, 0],
        "heat_J": [3e9, -1.5e9, 0],
        "water_t": [0, -6, -2],
    }
    sites = wx.open_results(folder)["p0"].sites
    for column, values in expected.items():
        assert [float(row[column]) for row in rows] == pytest.approx(values)
        assert sites[column].values == pytest.approx(values)


def test_the_page_lists_effort_sites_and_the_files_for_a_run_by_hand(folder, words_of):
    text = words_of(read_outcome(folder))
    for expected in (
        "THETA (potential temperature) changes by −0.250 K to +0.500 K, in 2 cells",
        "That takes 3.00 GJ of heat added",
        "In all 3.00 GJ 1.50 GJ – – 8.00 t",
        "1 y = 1.5 km, z = 0.75 km, 35°N 180°E, 650 m above the ground the middle of 2 cells "
        "10 min THETA −0.250 K QV −0.00300 kg kg⁻¹ −3.00 g kg⁻¹ −1.50 GJ −6.00 t 54.2%",
        "p0/restart/run.sh",
        "linear answer to p0 : no other choice is better",
    ):
        assert expected in text


def test_a_spread_answer_has_no_table_of_sites_and_an_earlier_one_goes(outcome_of, tmp_path):
    spread = {"changes": {"RHOT": np.ones((1, 7, 6, 1))}}
    write_outcome(outcome_of(spread, shape=(7, 6, 1)), tmp_path)
    assert len(rows_of(tmp_path / "p0/sites.csv")) == 42
    write_outcome(outcome_of(spread | {"norm_name": "l2"}, shape=(7, 6, 1)), tmp_path)
    assert not (tmp_path / "p0/sites.csv").exists()
    assert wx.open_results(tmp_path)["p0"].sites.sizes == {"action": 0}


@pytest.mark.parametrize(
    ("value", "said"),
    [(0, "0 J"), (0.02, "0.0200 J"), (999.7, "1.00 kJ"), (-2.5e13, "−25.0 TJ")],
)
def test_joules_take_a_prefix(value, said):
    assert wording.joules(value) == said
