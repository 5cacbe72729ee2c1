"""Every asv benchmark runs once, at its smallest size."""

import itertools
import subprocess
import sys
import textwrap

import pytest

from benchmarks import suite

KINDS = ("time_", "peakmem_", "track_", "timeraw_")


def smallest(group):
    if not hasattr(group, "params"):
        return [()]
    sizes, *others = group.params
    return itertools.product([min(sizes)], *others)


BENCHMARKS = [
    pytest.param(group, method, parameters, id=f"{name}.{method}{list(parameters)}")
    for name, group in vars(suite).items()
    if isinstance(group, type) and not name.startswith("_")
    for method in dir(group)
    if method.startswith(KINDS)
    for parameters in smallest(group)
]


@pytest.fixture(scope="module")
def errors():
    return {suite.ACTIONS[0]: suite.Accuracy().errors(suite.ACTIONS[0])}


@pytest.mark.parametrize(("group", "method", "parameters"), BENCHMARKS)
def test_benchmark_runs(group, method, parameters, errors):
    instance = group()
    if hasattr(instance, "setup_cache"):
        parameters = (errors, *parameters)
    if hasattr(instance, "setup"):
        instance.setup(*parameters)
    result = getattr(instance, method)(*parameters)
    if method.startswith("track_"):
        assert 0 < result < float("inf")
    elif method.startswith("timeraw_"):
        assert subprocess.run([sys.executable, "-c", textwrap.dedent(result)]).returncode == 0
    else:
        assert len(instance.run()) > 0
