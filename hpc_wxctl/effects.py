"""What an answer does to the rain, in figures and in words."""

from hpc_wxctl.grid import Surface
from hpc_wxctl.outcome import Answer, Outcome


def log_lines(outcome: Outcome) -> list[str]:
    """What a command prints when it ends."""
    return [*outcome.notes, *(_line(answer, outcome.surface) for answer in outcome.answers)]


def _line(answer: Answer, surface: Surface) -> str:
    if answer.status == "infeasible":
        return f"{answer.name}: infeasible"
    line = f"{answer.name}: {answer.status}, {answer.norm_name} norm {answer.norm:.6g}"
    line += f", predicted miss {answer.predicted_miss:.3f}"
    if answer.verified_miss is not None:
        line += f", verified miss {answer.verified_miss:.3f}"
        if surface.units != "1":
            line += f" ({answer.verified_miss * answer.violation:.3g} {surface.units})"
    return "\n  ".join([line, *answer.notes])
