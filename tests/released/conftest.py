import os
import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def surroundings(tmp_path, monkeypatch):
    """What the models need, in a working folder from which no checkout can be imported."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LEDGER", os.fspath(tmp_path / "ledger"))
    monkeypatch.setenv("STAND_IN", os.fspath(Path(__file__).with_name("stand_in.py")))
    monkeypatch.setenv("STAND_IN_PYTHON", sys.executable)
