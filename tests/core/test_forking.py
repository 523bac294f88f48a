"""In a process of its own, since we do not know the test runner's threads."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, psutil, signal, warnings
from hpccg.core.forking import shared_map, using_cores

here = os.getpid()

def mapped(function, seconds=(1, 5, 1, 1)):
    with using_cores():
        return shared_map(function, range(4), seconds)

found = mapped(lambda n: (n, os.getpid()))
assert [n for n, _ in found] == [0, 1, 2, 3]
assert found[1][1] == here and here not in {found[n][1] for n in (0, 2, 3)}
assert shared_map(abs, [], []) == []

assert mapped(lambda n: n if os.getpid() == here else os.kill(os.getpid(), 9)) == [0, 1, 2, 3]
with warnings.catch_warnings(record=True) as caught:
    mapped(lambda n: n == 3 and warnings.warn("heard"))
assert [str(one.message) for one in caught] == ["heard"]
for function in lambda n: 1 / (n - 3), lambda n: 1 / 0 if n == 1 else signal.pause():
    try:
        mapped(function)
    except ZeroDivisionError:
        print("raised")
assert not psutil.Process().children()

assert set(mapped(lambda n: os.getpid(), [0.01] * 4)) == {here}
assert set(shared_map(lambda n: os.getpid(), range(4), [9] * 4)) == {here}
"""


@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)
def test_copies_share_the_work_and_lose_no_result_error_or_warning():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=60
    )
    assert (done.stdout, done.stderr) == ("raised\nraised\n", "")
