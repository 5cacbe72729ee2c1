"""The one path from inputs to estimates."""

from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats
from mdr_bench.data.embedding import Embedding
from mdr_bench.data.log import Log
from mdr_bench.data.policy import Policy
from mdr_bench.estimation.diagnostics.findings import Findings
from mdr_bench.estimation.diagnostics.warnings import cautions
from mdr_bench.estimation.estimators import Estimator, default_estimators, resolve
from mdr_bench.estimation.inputs import bind
from mdr_bench.estimation.results import Estimate, Evaluation, estimate
from mdr_bench.estimation.terms import Terms
from mdr_bench.estimation.weights.health import effective_size
from mdr_bench.estimation.weights.ratios import Weights
from mdr_bench.kernels.threads import serial_libraries


def evaluate(
    log: Log,
    *,
    target: Policy | ArrayLike,
    behavior: Policy | ArrayLike | None = None,
    embedding: Embedding | None = None,
    action_features: ArrayLike | None = None,
    model: Any = "ridge",
    estimators: str | Iterable[str | Callable[[Terms], ArrayLike]] | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Evaluation:
    """Estimate V = E_x Σ_a π_e(a|x) q(x,a), what the target policy would earn a row.

    Parameters
    ----------
    log
        The rows that the behavior policy logged.
    target
        The policy to evaluate, π_e. A bare array stands for `Tabular`.
    behavior
        The policy that logged, π_b. Without it, action weights come from the log's propensities
        and marginal weights are estimated.
    embedding
        p(e | x, a), which MIPS and MDR need.
    action_features
        (A, d) item features that only the reward model sees.
    model
        ``"ridge"``, ``"forest"``, ``"boosting"``, a scikit-learn regressor or classifier (copied
        and cross-fitted in two folds), or `Predictions`.
    estimators
        Names, or functions of `Terms`. By default, those of ``dm``, ``ips``, ``dr``, ``mips`` and
        ``mdr`` that the inputs allow.
    level
        Of the intervals.
    seed
        Of the folds, the model and any draws.

    Returns
    -------
    Evaluation
        An `Estimate` for each estimator, and diagnostics.

    Examples
    --------
    >>> import mdr_bench as mb
    >>> world = mb.Simulator(n_actions=200)
    >>> s = world.sample(5000, seed=1)
    >>> result = mb.evaluate(s.log, target=s.target, behavior=s.behavior, embedding=s.embedding)
    >>> list(result)
    ['dm', 'ips', 'dr', 'mips', 'mdr']
    >>> abs(result["mdr"].value - world.value()) < 4 * result["mdr"].stderr
    True
    """
    if not 0 < (level := checks.real("level", level)) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    inputs = bind(log, target, behavior, embedding, action_features, seed)
    chosen = _resolve_all(
        default_estimators(log, behavior, embedding) if estimators is None else estimators
    )
    with serial_libraries():
        terms = Terms(inputs, model)
        findings = Findings(terms)
        estimates = {each.name: _estimate(each, findings, level) for each in chosen}
        trials = len(log) if findings.binary else None
        logged = estimate("logged", log.reward, log, level, effective_trials=trials)
        return Evaluation(estimates, findings.summary(), logged, findings.weights)


def marginal_weights(
    log: Log,
    *,
    target: Policy | ArrayLike,
    behavior: Policy | ArrayLike | None = None,
    embedding: Embedding,
    seed: int = 0,
) -> Floats:
    """Return w(x,e) = Σ_a π_e(a|x) p(e|x,a) / Σ_a π_b(a|x) p(e|x,a) for each row, (n,).

    The arguments are those of `evaluate`. Without `behavior` the denominator is estimated.

    Examples
    --------
    >>> import mdr_bench as mb
    >>> log = mb.Log(action=[0, 1, 3], reward=[1, 0, 1])
    >>> colour = mb.Embedding.from_codes([0, 0, 0, 1])
    >>> marginal_weights(log, target=[0.75, 0, 0, 0.25], behavior=mb.Uniform(4), embedding=colour)
    array([1., 1., 1.])
    """
    inputs = bind(log, target, behavior, embedding, None, seed)
    if behavior is not None:
        return Weights(inputs).marginal.copy()
    with serial_libraries():
        return Weights(inputs).marginal.copy()


def _resolve_all(specs: Any) -> list[Estimator]:
    if isinstance(specs, str) or not isinstance(specs, Iterable):
        specs = specs.split(",") if isinstance(specs, str) else [specs]
    chosen = [resolve(spec) for spec in specs]
    names = [each.name for each in chosen]
    if not names:
        raise ValueError("estimators is empty")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"estimators: more than one is named {repeated[0]!r}")
    return chosen


def _estimate(estimator: Estimator, findings: Findings, level: float) -> Estimate:
    with checks.naming(estimator.name):
        formula = estimator.formula(findings.terms)
    weight = formula.weight if findings.binary else None
    return estimate(
        estimator.name,
        formula.scores,
        findings.terms.log,
        level,
        cautions(formula, findings),
        choice=formula.choice,
        shift=formula.shift,
        effective_trials=None if weight is None else effective_size(weight),
    )
