"""The `model` argument of `evaluate`."""

from functools import partial
from typing import Any

from mdr_bench.estimation.models import MODELS
from mdr_bench.estimation.models.calibrated import calibrated
from mdr_bench.estimation.models.fit import Learner
from mdr_bench.estimation.models.ridge import Ridge
from mdr_bench.estimation.models.view import View


def check_model(model: Any) -> None:
    """Refuse what is neither a model's name nor something to fit."""
    methods = ("fit", "predict")
    valid = model in MODELS if isinstance(model, str) else all(hasattr(model, m) for m in methods)
    if not valid or isinstance(model, type):
        raise ValueError(
            f"model must be one of {', '.join(MODELS)}, an instance of a scikit-learn estimator, "
            f"or Predictions, not {model!r}"
        )


def learner_for(model: Any, view: View) -> Learner:
    """Return what fits a checked `model` to some rows."""
    if model == "ridge":
        return partial(Ridge, view)
    if model == "calibrated":
        return partial(calibrated, view)
    from mdr_bench.estimation.models.blackbox import learner

    return learner(model, view)
