import pytest

# Python and the libraries start once for all the commands, which saves most of the time.
WXCTL = """
import runpy, sys

def blank(figure, to, **_):
    if not hasattr(to, "write"):
        open(to, "wb").close()

def wxctl(line):
    if line.startswith(("run", "demo", "leadtime")):  # `report` alone renders its pictures
        import matplotlib.figure
        matplotlib.figure.Figure.savefig = blank
    sys.argv[1:] = line.split()
    try:
        runpy.run_module("hpc_wxctl", run_name="__main__")
    except SystemExit as end:
        assert not end.code, f"wxctl {line} ended with {end.code}"
"""


@pytest.fixture
def script(python):
    """script(*lines) runs Python, in which wxctl("run …") is that command, and gives its output."""
    return lambda *lines: python("-c", "\n".join([WXCTL, *lines]), timeout=400).stdout
