"""OffCEM (Saito, Ren and Joachims, 2023): MDR over clusters of actions, with a two-stage model."""

from dataclasses import replace

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import Fixed, Stochastic
from mdr_bench.data.likelihoods import joint_labels
from mdr_bench.data.memory import require_memory
from mdr_bench.estimation.estimators.ladder import clusters, describe_part
from mdr_bench.estimation.formula import Formula
from mdr_bench.estimation.models.crossfit import CrossFit
from mdr_bench.estimation.models.items import Items, identities
from mdr_bench.estimation.models.ridge import Ridge
from mdr_bench.estimation.terms import Terms
from mdr_bench.estimation.weights.ratios import Dimensions


def offcem(t: Terms) -> Formula:
    """b(x) + w(x,c) (r − h(x,a) − g(x,c)), where c is the action's cluster.

    Only h, the differences inside a cluster, has to be right for this to be unbiased. So h is
    fitted first, to rewards and features from which their cluster's mean has been taken. g is then
    fitted to what h leaves, and only lowers the variance.
    """
    embedding = t.embedding if isinstance(t.embedding, Fixed) else t._once(clusters)
    if embedding is None:
        raise ValueError(
            "this needs fixed categories (Embedding.from_codes), or action_features or a Softmax "
            "policy to cluster"
        )
    part = Dimensions(embedding, list(range(len(embedding.sizes))))
    formula = Formula(t.reward, over="embeddings", part=part)
    if embedding is t.embedding:
        formula = replace(formula, weight=t.marginal_weight)
    else:
        formula = replace(
            formula,
            weight=t._weights.over(part),
            choice=f"It weights over {describe_part(t, part)}.",
            warnings=(
                "The interval assumes that the model has the differences inside each cluster "
                "right. Compare with auto.",
            ),
        )
    if not isinstance(t._model, CrossFit):
        return replace(formula, baseline=t.baseline, prediction=t.at_action)
    inputs, learner = t._inputs, t._model.learner
    if learner is not Ridge:
        from mdr_bench.estimation.models.blackbox import classifies

        if classifies(learner):
            note = "It used ridge, as a classifier cannot learn differences inside a cluster."
            learner, choice = Ridge, f"{formula.choice} {note}" if formula.choice else note
            formula = replace(formula, choice=choice)
    by_cluster = Items(t.log, ((embedding, embedding.observed(t.log)),), None)
    inside = Items(t.log, (identities(inputs),), _centred_features(t, embedding))
    h = CrossFit(inputs, inside, learner, after=CrossFit(inputs, by_cluster, Ridge))
    g = CrossFit(inputs, by_cluster, Ridge, after=h)
    return replace(formula, baseline=h.baseline + g.baseline, prediction=h.at_action + g.at_action)


def _centred_features(t: Terms, clustering: Fixed) -> Floats | None:
    """Return the item features, less their mean in the cluster.

    A stochastic embedding's probabilities count as features, since h cannot see its draws.
    """
    columns = [] if t.action_features is None else list(t.action_features.T)
    if isinstance(t.embedding, Stochastic):
        columns += list(t.embedding.table)
    if not columns:
        return None
    require_memory(8 * len(columns) * clustering.n_actions, "offcem's item features")
    cells = joint_labels(list(clustering.codes))[0]
    sizes = np.maximum(np.bincount(cells), 1)
    centred = np.empty((clustering.n_actions, len(columns)))
    for j, column in enumerate(columns):
        centred[:, j] = column - (np.bincount(cells, column) / sizes)[cells]
    return centred
