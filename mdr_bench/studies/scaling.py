"""Time, peak memory and error of a whole replication, against the number of actions."""

import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from mdr_bench.estimation.estimators import PAPER
from mdr_bench.estimation.evaluate import evaluate
from mdr_bench.worlds.simulator import Simulator

#: By default a point gets as many logs as fit in this many row-action pairs, within these bounds.
_BUDGET, _FEWEST_LOGS, _MOST_LOGS = 4e10, 1, 30


class Point(NamedTuple):
    """One size to measure."""

    world: Simulator
    n_samples: int
    logs: int


def default_logs(n_actions: int, n_samples: int) -> int:
    """Return how many logs to draw so that the largest sizes still end in minutes."""
    return int(np.clip(_BUDGET // (n_actions * n_samples), _FEWEST_LOGS, _MOST_LOGS))


def measure(point: Point) -> dict[str, float]:
    """Run a point's replications. The peak is the process's, so give each point a new one."""
    evaluate(**vars(Simulator(n_actions=100).sample(1000)))  # Compiling is not what is timed.
    started = time.perf_counter()
    truth = point.world.value()
    built, seconds, errors = time.perf_counter() - started, [], []
    for seed in range(point.logs):
        started = time.perf_counter()
        result = evaluate(**vars(point.world.sample(point.n_samples, seed)), seed=seed)
        seconds.append(time.perf_counter() - started)
        errors.append([result[name].value - truth for name in PAPER])
    squared = np.square(errors).mean(axis=0)
    return {
        "n_actions": point.world.n_actions,
        "n_samples": point.n_samples,
        "logs": point.logs,
        "world_seconds": built,
        "seconds": float(np.median(seconds)),
        "peak_gb": peak_bytes() / 1e9,
    } | {f"mse_{name}": float(mse) for name, mse in zip(PAPER, squared, strict=True)}


def peak_bytes() -> int:
    """Return the most resident memory that this process has held."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    # Linux's getrusage would count what the parent held when it started this process.
    status = Path(f"/proc/{psutil.Process().pid}/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return int(found[1]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
