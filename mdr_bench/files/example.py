"""A small shop, as files to try `mdr-bench evaluate` on, with a known true value."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import softmax

from mdr_bench.data.checks import Floats
from mdr_bench.data.tabular import Tabular

_SEGMENTS = np.array(["new", "returning", "member"])
_CATEGORIES = np.array(["books", "garden", "kitchen", "music", "sports", "toys"])
_BRANDS = np.array(["budget", "classic", "premium"])
_N_ITEMS = 300
_MEAN_VISITS = 3.0
_VISIT_EFFECT = 0.1


@dataclass(frozen=True, eq=False)
class Example:
    """Tables by file name, and the true values of the two policies among them."""

    tables: dict[str, pl.DataFrame]
    target_value: float
    behavior_value: float


def shop_example(n_rows: int, seed: int) -> Example:
    """Draw a shop and one log of it.

    An item matters only through its category and brand, which each segment of customers likes
    differently. So the assumptions of all five estimators hold, and the true values are exact sums.
    """
    rng = np.random.default_rng(seed)
    names = np.array([f"sku-{number:03}" for number in range(_N_ITEMS)])
    category = rng.integers(len(_CATEGORIES), size=_N_ITEMS)
    brand = rng.integers(len(_BRANDS), size=_N_ITEMS)
    expected = (
        3
        + rng.normal(0, 0.6, (len(_SEGMENTS), len(_CATEGORIES)))[:, category]
        + rng.normal(0, 0.3, (len(_SEGMENTS), len(_BRANDS)))[:, brand]
    )
    behavior = softmax(rng.normal(0, 0.5, expected.shape), axis=1)
    target = softmax(1.5 * expected + rng.normal(0, 0.7, expected.shape), axis=1)

    segment = rng.integers(len(_SEGMENTS), size=n_rows)
    visits = rng.poisson(_MEAN_VISITS, size=n_rows)
    logger = Tabular(behavior, rows=segment)
    action = logger.sample(n_rows, seed=int(rng.integers(2**31)))
    mean = expected[segment, action] + _VISIT_EFFECT * (visits - _MEAN_VISITS)
    log = {
        "segment": _SEGMENTS[segment],
        "visits": visits,
        "action": names[action],
        "propensity": logger.probability(action),
        "reward": rng.normal(mean).round(3),
    }

    def policy_table(probabilities: Floats) -> pl.DataFrame:
        return pl.DataFrame(
            {
                "segment": np.repeat(_SEGMENTS, _N_ITEMS),
                "action": np.tile(names, len(_SEGMENTS)),
                "probability": probabilities.ravel(),
            }
        )

    items = {"action": names, "category": _CATEGORIES[category], "brand": _BRANDS[brand]}
    tables = {
        "log.csv": pl.DataFrame(log),
        "items.csv": pl.DataFrame(items),
        "target.csv": policy_table(target),
        "behavior.csv": policy_table(behavior),
    }
    values = [float((policy * expected).sum(axis=1).mean()) for policy in (target, behavior)]
    return Example(tables, *values)
