"""Problems and answers that are spread over the ranks."""

from pathlib import Path

import pytest


@pytest.mark.parallel
@pytest.mark.parametrize("ranks", [3, 5])
def test_shares_give_the_whole_answer_by_small_messages(python, ranks):
    done = python("-m", "mpi4py", Path(__file__).with_name("on_shares.py"), ranks=ranks)
    assert done.stdout.split() == ["agreed"], done.stderr
