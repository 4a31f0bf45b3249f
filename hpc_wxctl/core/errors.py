"""Failures that end a command with one message and a documented exit status."""


class WxctlError(Exception):
    """A failure whose message tells the user the cause."""

    status = 1


class InputError(WxctlError):
    """A case, file or argument that cannot be used as it is."""

    status = 2


class Infeasible(WxctlError):
    """A goal that no allowed perturbation meets."""

    status = 3


class Stopped(WxctlError):
    """A deadline or signal ended the work early; the same command resumes it."""

    status = 75


class RunFailed(WxctlError):
    """One model run gave no usable outputs. `log` is what the model printed."""

    def __init__(self, cause: str, log: str = "", member: int | None = None) -> None:
        super().__init__(cause)
        self.log = log
        self.member = member  # which run of a batch it was, if the model can tell
