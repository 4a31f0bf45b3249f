from pathlib import Path

import pytest


@pytest.mark.parallel
@pytest.mark.both_installs
def test_shares_are_summed_smoothed_written_and_freed_as_the_whole_would_be(python, tmp_path):
    done = python("-m", "mpi4py", Path(__file__).with_name("on_spread.py"), tmp_path, ranks=3)
    assert done.stdout.split() == ["agreed"], done.stderr
