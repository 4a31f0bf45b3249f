"""A solver's solution as the answer that is stored and drawn."""

from hpc_wxctl.case.problems import ProblemSettings
from hpc_wxctl.controls import Controls
from hpc_wxctl.goals import envelope
from hpc_wxctl.outcome import Answer
from hpc_wxctl.solve.problem import Problem, Solution


def unverified_answer(
    settings: ProblemSettings, problem: Problem, solution: Solution, controls: Controls
) -> Answer:
    """What the linear model says: its status is "solved" or "infeasible"."""
    lower, upper = envelope(problem.goal)
    return Answer(
        name=settings.name,
        goal=settings.goal,
        norm_name=settings.norm_name,
        status="solved" if solution.status == "optimal" else "infeasible",
        changes=controls.changes(solution.perturbation),
        norm=solution.norm,
        residual=solution.residual,
        gap=solution.gap,
        lower=lower,
        upper=upper,
        violation=problem.goal.violation(problem.nominal),
        predicted=solution.outputs,
        predicted_miss=problem.miss(solution.outputs),
        tolerance=settings.tolerance,
        notes=(solution.conflict,) if solution.conflict else (),
    )
