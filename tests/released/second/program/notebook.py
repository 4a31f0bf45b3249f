"""The names that the second release added to Python, on the folders of times and members."""

import numpy as np
from pytest import approx

import hpc_wxctl as wx

site = wx.open_results("times")["site"]
assert site.held_out is None and site.planned is None
assert site.perturbation["THETA"].dims == ("time", "z", "y", "x")
assert site.perturbation.time.values.tolist() == [0, 300]
rows = site.sites
assert (rows.site.values.tolist(), rows.time_s.values.tolist()) == ([1, 1], [0, 300])
assert (rows.z_m.values.tolist(), rows.cells.values.tolist()) == ([500, 500], [1, 1])
assert rows.change_THETA.values == approx([-2 / 15, -1 / 15]) == rows.theta_K.values
assert set(rows) >= {"x_m", "y_m", "height_m", "u_m_s", "v_m_s", "w_m_s"}
assert set(rows) >= {"heat_J", "kinetic_energy_J", "water_t"}
assert site.rainfall.verified_longer.values.max() == approx(20 - 6 * (2 * 2 + 1.5) / 15)

jacobian = wx.open_jacobian("times")
assert jacobian.solve(cap=0.9, times=[300]).norm == approx(2 / 7)
assert jacobian.solve(cap=0.9, norm="l1", sites=1).norm == approx(1 / 6)
energy = wx.open_jacobian("winds").solve(cap=0.9, weights="energy")
assert energy.norm == approx((1e5 / 135) ** 0.5)

plan = wx.open_results("members")["all"]
assert plan.planned.controlled.values.max(axis=(1, 2)) == approx([6.5, 7, 9])
check = plan.held_out
assert check.uncontrolled.dims == check.placebo.dims == ("member", "y", "x")
assert check.uncontrolled.values[:, 0, 0] == approx([10.2, 12])
assert check.controlled.values[:, 0, 0] == approx([6.2, 8])
assert check.misses.values == approx([0, 0])
assert check.cuts.values == approx([4 / 10.2, 4 / 12])
assert np.isfinite([check.placebo_misses, check.placebo_cuts]).all()
