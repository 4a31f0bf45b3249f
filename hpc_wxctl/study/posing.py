"""A case's problems, posed on its controls."""

import logging

from hpc_wxctl.errors import InputError
from hpc_wxctl.goals import pose
from hpc_wxctl.grid import Array, Surface
from hpc_wxctl.solve.checks import check
from hpc_wxctl.solve.problem import Problem
from hpc_wxctl.study.campaign import Campaign

log = logging.getLogger(__name__)


def surface_of(campaign: Campaign, nominal: Array) -> Surface:
    surface = campaign.model.surface() or Surface.of_length(nominal.size)
    if surface.y.size * surface.x.size != nominal.size:
        raise InputError(
            f"the model gave {nominal.size} outputs, but their coordinates are {surface.shape}"
        )
    return surface


def pose_all(campaign: Campaign, nominal: Array) -> list[Problem]:
    """Done before any column is run, so that a bad problem is refused before the cost."""
    controls, surface = campaign.controls, surface_of(campaign, nominal)
    problems = [
        pose(settings, nominal, surface, controls.space(settings.weights), len(controls))
        for settings in campaign.case.problems
    ]
    for settings, problem in zip(campaign.case.problems, problems, strict=True):
        check(problem, len(controls), nominal.size)
        if problem.limits is None and not problem.goal.violation(nominal):
            log.warning(
                "%s: the uncontrolled run meets %s already (a fraction of 90%% is written 0.9)",
                settings.name,
                settings.goal,
            )
    return problems
