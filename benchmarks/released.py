"""An earlier release's `auto`, on logs that `benchmarks.intervals` hands over.

That benchmark runs this file with a checkout of the release on the path. It reads pickled requests
until its input ends, and answers each with a line of JSON. Only names of 0.1.0 may be used.
"""

import json
import pickle
import sys
from functools import lru_cache
from pathlib import Path

import numpy as np

import mdr_bench as mb


@lru_cache(maxsize=1)
def _simulator(settings):
    return mb.Simulator(**dict(settings))


def _simulated(settings, rows, log_seed, action, reward):
    inputs = vars(_simulator(settings).sample(rows, log_seed))
    np.testing.assert_array_equal(inputs["log"].action, action, "the release drew another log")
    np.testing.assert_allclose(inputs["log"].reward, reward, atol=1e-9)
    return inputs


def _real(log, target, behavior, items, clusters, world_seed):
    return {
        "log": mb.Log(**log),
        "target": (mb.EpsilonGreedy if "greedy" in target else mb.Softmax)(**target),
        "behavior": mb.Softmax(**behavior),
        "embedding": mb.Embedding.from_features(items, clusters=clusters, seed=world_seed),
        "action_features": items,
    }


def main(checkout):
    if not Path(mb.__file__).resolve().is_relative_to(Path(checkout).resolve()):
        raise SystemExit(f"mdr_bench was imported from {mb.__file__}, not from {checkout}")
    while sys.stdin.buffer.peek(1):
        seed, request = pickle.load(sys.stdin.buffer)
        inputs = (_simulated if "settings" in request else _real)(**request)
        auto = mb.evaluate(**inputs, estimators=["auto"], seed=seed)["auto"]
        print(json.dumps([auto.value, auto.interval, bool(auto.warnings)]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
