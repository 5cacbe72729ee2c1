"""The paper's closed forms and their conditions, in plain NumPy: no estimator is run here."""

from dataclasses import dataclass

import numpy as np

from mdr_bench.data.checks import Bools, Floats
from mdr_bench.exact.tables import Tables

#: Rewards closer than this, relative to the largest, count as equal.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Assumptions:
    """Which of the theory's conditions hold, in every context of positive probability.

    Rewards are compared up to rounding, and only where p(e|x,a) > 0. The last three are None
    without a q̂.

    Attributes
    ----------
    common_support
        π_e(a|x) > 0 implies π_b(a|x) > 0.
    embedding_support
        p(e|x,π_e) > 0 implies p(e|x,π_b) > 0.
    no_direct_effect
        q(x,a,e) does not depend on a.
    exact_model
        q̂ = q.
    model_ignores_action
        q̂(x,a,e) does not depend on a.
    error_ignores_action
        q − q̂ does not depend on a.
    """

    common_support: bool
    embedding_support: bool
    no_direct_effect: bool
    exact_model: bool | None = None
    model_ignores_action: bool | None = None
    error_ignores_action: bool | None = None


def assumptions(tables: Tables, q_hat: Floats | None) -> Assumptions:
    """Check each condition."""
    seen, q = tables.context > 0, tables.q
    possible = (tables.joint > 0) & seen[:, None, None]

    def covers(behavior: Bools, target: Bools) -> bool:
        return bool((behavior | ~target)[seen].all())

    def rounding(*values: Floats) -> float:
        return _ROUNDING * max(float(np.abs(each[possible]).max()) for each in values)

    def ignores_action(values: Floats, slack: float) -> bool:
        high = values.max(axis=1, where=possible, initial=-np.inf)
        return bool((high - values.min(axis=1, where=possible, initial=np.inf) <= slack).all())

    policies = tables.behavior, tables.target
    takes = [policy > 0 for policy in policies]
    gives = [_outcomes(tables, policy).sum(axis=1) > 0 for policy in policies]
    of_problem = covers(*takes), covers(*gives), ignores_action(q, rounding(q))
    if q_hat is None:
        return Assumptions(*of_problem)
    slack = rounding(q, q_hat)
    return Assumptions(
        *of_problem,
        exact_model=bool((np.abs(q - q_hat)[possible] <= slack).all()),
        model_ignores_action=ignores_action(q_hat, rounding(q_hat)),
        error_ignores_action=ignores_action(q - q_hat, slack),
    )


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, with zero for what the behavior policy never gives: no sum here counts that."""
    ratio: Floats = np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
    return ratio


def _outcomes(tables: Tables, policy: Floats) -> Floats:
    """Return p(a, e | x, π), (X, A, E)."""
    return policy[:, :, None] * tables.joint


def _marginal(values: Floats) -> Floats:
    """Sum over the actions, (X, 1, E)."""
    total: Floats = values.sum(axis=1, keepdims=True)
    return total


def value(tables: Tables) -> float:
    """Return V."""
    return float(tables.context @ (_outcomes(tables, tables.target) * tables.q).sum(axis=(1, 2)))


def negative_covariance(tables: Tables, values: Floats) -> float:
    """Return −E[Cov(values, w(x,a) | x, e)] under the behavior policy.

    That is the paper's sum over pairs of actions, at a cost linear in their number.
    """
    logged = _outcomes(tables, tables.behavior)
    posterior = _ratio(logged, _marginal(logged))
    weight = _ratio(tables.target, tables.behavior)[:, :, None]
    values, weight = (each - _marginal(posterior * each) for each in (values, weight))
    return float(0.0 - tables.context @ (logged * values * weight).sum(axis=(1, 2)))


def weighted_variance(tables: Tables, values: Floats) -> float:
    """Return E_x Var_{a,e}(w(x,e) values) under the behavior policy."""
    logged = _outcomes(tables, tables.behavior)
    terms = _ratio(_marginal(_outcomes(tables, tables.target)), _marginal(logged)) * values
    centred = terms - (logged * terms).sum(axis=(1, 2), keepdims=True)
    return float(tables.context @ (logged * centred**2).sum(axis=(1, 2)))


def chances(tables: Tables, weights: str) -> tuple[Floats, Floats]:
    """Return the target's and the behavior policy's probabilities that a kind of weight divides."""
    if weights not in ("action", "marginal"):
        raise ValueError(f"weights must be 'action' or 'marginal', not {weights!r}")
    policies = tables.target, tables.behavior
    if weights == "action":
        return policies
    target, behavior = (np.einsum("xa,xae->xe", each, tables.joint) for each in policies)
    return target, behavior
