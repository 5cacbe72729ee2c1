"""The peers of `benchmarks.intervals`. Each answers with (estimate, interval, warned)."""

import hashlib
import json
import os
import pickle
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
from scipy.special import log_softmax

import mdr_bench as mb

VW, RELEASED = "vw-estimators", "auto, 0.1.0"


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def source_digest(*paths):
    """Hash these files, and the Python files in these folders."""
    files = [f for p in map(Path, paths) for f in (sorted(p.rglob("*.py")) if p.is_dir() else [p])]
    return digest(*(hashlib.sha256(file.read_bytes()).digest() for file in files))


def remembered(folder, key, compute):
    """Return `compute()`, from the folder if an earlier run left it there."""
    if folder is None:
        return compute()
    path = Path(folder) / f"{digest(key)}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    value, partial = compute(), path.with_suffix(f".{os.getpid()}")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.write_bytes(pickle.dumps(value))
    partial.replace(path)
    return value


def vw_version():
    """Return the installed version of vw-estimators, or None."""
    try:
        return metadata.version(VW)
    except metadata.PackageNotFoundError:
        return None


def largest_weight(world):
    """Return the largest π_e / π_b of any action, in any row that a labels world can draw."""
    target, behavior = world.policies()
    largest = 0.0
    pieces = 1 + target.n_rows * target.n_actions // 2**20
    for rows in np.array_split(np.arange(target.n_rows), pieces):
        logged = log_softmax(behavior.beta * behavior.queries[rows] @ behavior.keys.T, axis=1)
        largest = max(largest, (target.take(rows).dense(len(rows)) * np.exp(-logged)).max())
    return float(largest)


def vowpal_wabbit(sample, largest):
    """The Cressie-Read estimate and interval, told the largest weight and that 0 ≤ r ≤ 1."""
    from estimators.bandits import cressieread

    log = sample.log
    estimate = cressieread.Estimator(wmin=0, wmax=largest)
    interval = cressieread.Interval(wmin=0, wmax=largest, rmin=0, rmax=1)
    columns = log.propensity, log.reward, sample.target.probability(log.action)
    for row in zip(*(column.tolist() for column in columns), strict=True):
        estimate.add_example(*row)
        interval.add_example(*row)
    return estimate.get(), tuple(interval.get(alpha=0.05)), False


def real_request(world, sample):
    """Write out a log of a labels world as arrays, since 0.1.0 has no softmax target there."""

    def towers(policy):
        return {"queries": policy.queries, "keys": policy.keys, "beta": policy.beta}

    log, target = sample.log, sample.target
    if isinstance(target, mb.TopK):
        told = {
            "greedy": target.top[:, 0],
            "n_actions": target.n_actions,
            "epsilon": target.epsilon,
        }
    else:
        told = towers(target)
    return {
        "log": {key: getattr(log, key) for key in ("action", "reward", "context", "propensity")},
        "target": told,
        "behavior": towers(sample.behavior),
        "items": sample.action_features,
        "clusters": world.n_clusters,
        "world_seed": world.seed,
    }


class Release:
    """`released.py` in a process of its own, which starts when it is first asked."""

    SCRIPT = Path(__file__).with_name("released.py")

    def __init__(self, checkout):
        self.checkout, self.process = checkout, None

    def auto(self, seed, request):
        if self.process is None:
            self.process = subprocess.Popen(
                [sys.executable, "-P", self.SCRIPT, self.checkout],
                env=os.environ | {"PYTHONPATH": str(self.checkout), "MDR_BENCH_THREADS": "1"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        self.process.stdin.write(pickle.dumps((seed, request)))
        self.process.stdin.flush()
        if not (answer := self.process.stdout.readline()):
            raise ChildProcessError(f"the release in {self.checkout} failed; its error is above")
        return json.loads(answer)

    def close(self):
        if self.process is not None:
            self.process.communicate()
