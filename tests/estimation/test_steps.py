"""Fit on some rows, score blocks that the models have never seen, and add the sums."""

import pickle

import numpy as np
import pytest

import mdr_bench as mb
from mdr_bench.estimation import steps
from mdr_bench.estimation.estimators import NAMES
from mdr_bench.estimation.folds import halve_by_key
from mdr_bench.estimation.inputs import bind
from tests.estimation.support import catalogue, changed

N_ROWS = 6_000


def block(inputs, rows, number=0):
    log = inputs["log"].take(rows)
    first = halve_by_key(rows if log.group is None else log.group, 0)
    others = inputs["target"], inputs["behavior"], inputs["embedding"], None
    return [bind(log, *others, seed=0, block=number, first_half=first)]


@pytest.mark.parametrize("behavior", [mb.Uniform(60), None])
@pytest.mark.parametrize("grouped", [False, True])
def test_blocks_add_up_to_the_whole(grouped, behavior):
    rng, everything = np.random.default_rng(0), np.arange(N_ROWS)
    extra = {"group": rng.integers(300, size=N_ROWS), "weight": rng.uniform(1, 3, N_ROWS)}
    inputs = changed(catalogue(0, N_ROWS)[0], **extra if grouped else {}) | {"behavior": behavior}
    trained = steps.fit(block(inputs, everything), "ridge", NAMES)
    plan = pickle.loads(pickle.dumps(trained.plan))
    blocks = [block(inputs, rows, k) for k, rows in enumerate(np.split(everything, [1, 2500]), 1)]
    first, *others = (steps.score(plan, each) for each in blocks)
    (whole,) = steps.conclude(trained, 0.95)
    (added,) = steps.conclude(
        trained, 0.95, sum(others, first), lambda: (steps.score_rows(plan, b) for b in blocks)
    )
    for name in set(NAMES) - {"auto"}:
        assert added[name].interval == pytest.approx(whole[name].interval, rel=1e-9), name
        assert added[name].scores == pytest.approx(whole[name].scores, abs=1e-9), name
    assert added["auto"].value == pytest.approx(whole["auto"].value, abs=0.01)
    assert added.weights["marginal"] == pytest.approx(whole.weights["marginal"])
    gains = [(result["mdr"] - result.logged).interval for result in (added, whole)]
    assert gains[0] == pytest.approx(gains[1], rel=1e-9)


def test_a_plan_holds_no_rows_and_never_fits_on_a_block():
    sizes = []
    for n_rows in (2_000, 40_000):
        inputs = catalogue(0, n_rows)[0]
        plan = steps.fit(block(inputs, np.arange(n_rows)), "ridge", NAMES).plan
        sizes.append(len(pickle.dumps(plan)))
    assert sizes[1] < 1.5 * sizes[0]

    def fickle(t):
        return t.baseline if len(t.log) < 100 else t.reward

    plan = steps.fit(block(inputs, np.arange(500)), "forest", [fickle]).plan
    with pytest.raises(ValueError, match="same terms on every block"):
        steps.score(plan, block(inputs, np.arange(50), 1))
