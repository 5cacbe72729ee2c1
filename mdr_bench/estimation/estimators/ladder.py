"""Marginal weights from coarse to fine, over ever more dimensions of an embedding."""

from typing import NamedTuple

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import Categorical, Fixed
from mdr_bench.data.softmax import Softmax
from mdr_bench.estimation.models.ridge import Ridge
from mdr_bench.estimation.terms import Terms
from mdr_bench.estimation.weights.health import is_reliable
from mdr_bench.estimation.weights.ratios import Dimensions

#: Rows of the log for each of the finest clusters, when the embedding has to be made.
_ROWS_A_CLUSTER, _MOST_CLUSTERS = 100, 256


class Ladder(NamedTuple):
    """The rungs up to the last whose weights can be trusted; the first in any case."""

    usable: list[tuple[Dimensions, Floats]]
    warnings: tuple[str, ...]


def clusters(t: Terms) -> Fixed | None:
    """Cluster the item features, or failing those a softmax policy's keys."""
    sources = (t.action_features, t.target, t.behavior)
    source = next((s for s in sources if isinstance(s, np.ndarray | Softmax)), None)
    if source is None:
        return None
    from mdr_bench.data.clustering import nested_clusters

    count = int(np.clip(len(t.log) // _ROWS_A_CLUSTER, 2, _MOST_CLUSTERS))
    return Fixed(nested_clusters(source, count, t._inputs.seed))


def climb(t: Terms) -> Ladder | None:
    """Climb the given embedding; or clusters, if there is none or all of it is too fine."""
    ladder = None
    if isinstance(t.embedding, Categorical):
        ladder = _climb(t, t.embedding, _by_importance(t, t.embedding))
        if is_reliable(ladder.usable[0][1]):
            return ladder
    if (made := t._once(clusters)) is None:
        return ladder
    other = _climb(t, made, list(range(len(made.sizes))))
    return other if ladder is None or is_reliable(other.usable[0][1]) else ladder


def _climb(t: Terms, embedding: Categorical, order: list[int]) -> Ladder:
    usable: list[tuple[Dimensions, Floats]] = []
    whole = embedding is t.embedding and is_reliable(t.marginal_weight)
    for part, weight in t._weights.ladder(embedding, order):
        if usable and not whole and not is_reliable(weight):
            break
        usable.append((part, weight))
    if embedding is t.embedding and len(usable) == len(order):
        return Ladder(usable, ())
    warning = (
        f"The interval rests on weights over {describe_part(t, usable[-1][0])}, and ignores any "
        "bias from what those leave out. More rows would allow finer weights."
    )
    return Ladder(usable, (warning,))


def _by_importance(t: Terms, embedding: Categorical) -> list[int]:
    """Order the dimensions by how much of the reward they explain, but never a finer one first.

    A dimension that splits another, as clusters do, makes that one redundant once it is in.
    """
    order = list(range(len(embedding.sizes)))
    if len(order) > 1:
        fits = [fit for fit in t.embedding_only_model.fits if isinstance(fit, Ridge)]
        importance = np.sum([fit.importance for fit in fits], axis=0)
        order.sort(key=lambda k: -importance[k])
    if not isinstance(embedding, Fixed):
        return order
    codes = embedding.observed(t.log)[: 1 << 16]
    placed: list[int] = []

    def splits(fine: int, coarse: int) -> bool:
        parents = np.empty(embedding.sizes[fine], np.int32)
        parents[codes[:, fine]] = codes[:, coarse]
        return np.array_equal(parents[codes[:, fine]], codes[:, coarse])

    for k in order:
        family = [j for j in order if j not in placed and splits(k, j)]
        placed += sorted(family, key=lambda j: len(np.unique(codes[:, j])))
    return placed


def describe_part(t: Terms, part: Dimensions) -> str:
    """Name a rung for the user."""
    embedding, dimensions = part
    if embedding is not t.embedding:
        source = "item features" if t.action_features is not None else "softmax keys"
        return f"{embedding.sizes[dimensions[-1]]} clusters of the {source}"
    listed, total = ", ".join(map(str, sorted(dimensions))), len(embedding.sizes)
    if len(dimensions) == total:
        return "the whole embedding"
    return f"{len(dimensions)} of the {total} embedding dimensions ({listed}, counting from 0)"
