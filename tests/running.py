from hpc_wxctl.core.runs import Run
from hpc_wxctl.farm.launcher import Launcher


def results_of(model, runs, scratch):
    """A model's results, with no farm."""
    return model.run(runs, Launcher(getattr(model, "settings", None), scratch))


def outputs_of(model, increments, scratch):
    """A model's outputs from each change to its initial state."""
    return [each.outputs for each in results_of(model, list(map(Run.of, increments)), scratch)]
