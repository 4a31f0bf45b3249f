from pathlib import Path

import numpy as np
import pytest

from hpc_wxctl.parallel.leader import Leader
from hpc_wxctl.parallel.spread import Spread


@pytest.mark.parallel
@pytest.mark.both_installs
def test_shares_are_summed_smoothed_written_and_freed_as_the_whole_would_be(python, tmp_path):
    done = python("-m", "mpi4py", Path(__file__).with_name("on_spread.py"), tmp_path, ranks=3)
    assert done.stdout.split() == ["agreed"], done.stderr


def test_a_ufunc_that_is_not_plainly_elementwise_is_refused():
    vector = Spread.of(Leader(), np.ones(3))
    with pytest.raises(TypeError, match="elementwise"):
        np.add.reduce(vector)
    with pytest.raises(TypeError, match="elementwise"):
        np.add(vector, vector, where=False)
