"""A study's figure: MSE, squared bias and variance against the swept setting."""

import io
import math
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mdr_bench.data.checks import Floats
from mdr_bench.estimation.estimators import NAMES
from mdr_bench.report.style import style
from mdr_bench.report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AXIS_LABELS = {
    "n_actions": "Number of actions",
    "n_samples": "Rows in the log",
    "reward_std": "Reward noise σ",
    "beta": "Behavior policy's β",
    "epsilon": "Target policy's ε",
    "deficient_actions": "Deficient actions",
    "categories": "Categories per embedding dimension",
    "embedding_dims": "Embedding dimensions",
    "direct_effect": "Share of direct effect",
    "hidden_dims": "Hidden embedding dimensions",
    "nonlinearity": "Nonlinearity",
    "context_dims": "Context dimensions",
    "binary_rewards": "Binary rewards",
    "clusters": "Clusters of labels",
    "seed": "World seed",
}
_PANELS = ("MSE", "Squared bias (hollow: may be zero)", "Variance")
_RESAMPLES = 1000


def study_figure(estimates: pl.DataFrame, sweep: str) -> "Figure":
    """Draw three panels with a line per estimator, and 95% bootstrap bands over the logs."""
    from matplotlib.figure import Figure

    names = estimates["estimator"].unique(maintain_order=True).to_list()
    values = np.array(estimates["value"].unique(maintain_order=True), dtype=np.float64)
    figure = Figure(figsize=(11, 3.5 + 0.25 * math.ceil(len(names) / 5)), layout="constrained")
    panels = figure.subplots(1, 3)
    handles, labels, curves = [], [], []
    for name in names:
        own = estimates.filter(pl.col("estimator") == name)
        errors = [
            (point["estimate"] - point["true_value"]).to_numpy()
            for point in own.partition_by("value")
        ]
        curve = np.stack([errors_and_bands(point) for point in errors], axis=-1)
        for panel, (middle, low, high) in zip(panels, curve, strict=True):
            look = style(name)
            (line,) = panel.plot(values, middle, **look._asdict(), markersize=5, linewidth=1.4)
            alpha = min(0.15, 0.75 / len(names))
            if panel is panels[1]:
                noise = np.where([_may_be_unbiased(point) for point in errors], middle, np.nan)
                panel.plot(values, noise, look.marker, color=look.color, mfc="white", markersize=5)
                alpha /= 2  # These bands are wide, and all overlap.
            if len(values) > 1:
                panel.fill_between(values, low, high, color=look.color, alpha=alpha, linewidth=0)
            else:
                panel.vlines(values, low, high, color=look.color, alpha=0.4)
        undefined = len(own) - int(own["estimate"].is_finite().sum())
        handles.append(line)
        label = name.upper() if name in NAMES else printable(name)
        labels.append(label + f" ({undefined:,} undefined)" * bool(undefined))
        curves.append(curve)
    for panel, title, drawn in zip(panels, _PANELS, np.stack(curves, axis=2), strict=True):
        panel.set_title(title, fontsize=11)
        _lay_out(panel, values, drawn, AXIS_LABELS.get(sweep, sweep))
    legend = figure.legend(
        handles, [""] * len(labels), loc="outside upper center", ncols=5, frameon=False
    )
    # Set afterwards, or a name that starts with _ would vanish and one with $ would be a formula.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return figure


def figure_bytes(figure: "Figure", kind: str) -> bytes:
    """Return a figure as "png" or "pdf". The same figure gives the same bytes."""
    import matplotlib

    buffer = io.BytesIO()
    metadata = {"Software": None} if kind == "png" else {"CreationDate": None}
    # Publishers refuse Matplotlib's default Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format=kind, dpi=160, metadata=metadata)
    return buffer.getvalue()


def _may_be_unbiased(errors: Floats) -> bool:
    """Tell whether the mean error is within two standard errors of zero."""
    errors = errors[np.isfinite(errors)]
    with np.errstate(over="ignore", invalid="ignore"):
        return len(errors) < 2 or bool(errors.mean() ** 2 <= 4 * errors.var(ddof=1) / len(errors))


def errors_and_bands(errors: Floats) -> Floats:
    """Return (panel, [middle, low, high]), with NaN for what a log axis cannot show."""
    errors = errors[np.isfinite(errors)]
    if not (count := len(errors)):
        return np.full((3, 3), np.nan)
    # Squared errors are too skewed for mean ± 2 standard errors, which often reaches below zero.
    picks = np.random.default_rng(0).integers(count, size=(min(_RESAMPLES, 10**7 // count), count))
    samples = np.vstack([errors, errors[picks]])
    with np.errstate(over="ignore", invalid="ignore"):
        squared_bias, variance = samples.mean(axis=1) ** 2, samples.var(axis=1)
        measures = np.stack([squared_bias + variance, squared_bias, variance])
        table = np.vstack([measures[:, 0], np.quantile(measures[:, 1:], (0.025, 0.975), axis=1)]).T
    table[:, 0] = np.where(table[:, 0] > 0, table[:, 0], np.nan)
    return np.where(np.isfinite(table), table, np.nan)


def _lay_out(panel: "Axes", values: Floats, drawn: Floats, label: str) -> None:
    from matplotlib.ticker import MaxNLocator, NullLocator

    middle, high = drawn[0][np.isfinite(drawn[0])], drawn[2][drawn[2] > 0]
    if middle.size:
        # The band of a bias that may be zero has no floor, so the lines set the lower limit.
        panel.set_ylim(middle.min() / 3, high.max(initial=middle.max()) * 1.5)
        panel.set_yscale("log")
    else:
        panel.set_yticks([])
        panel.text(0.5, 0.5, "zero or undefined", ha="center", transform=panel.transAxes)
    if len(values) > 2 and values[0] > 0 and values[-1] >= 30 * values[0]:
        panel.set_xscale("log")
    elif len(values) <= 6 and np.diff(values).min(initial=np.inf) >= np.ptp(values) / 10:
        panel.set_xticks(values)
    else:
        panel.xaxis.set_major_locator(MaxNLocator(7, integer=bool((values % 1 == 0).all())))
    if middle.size and middle.max() > 100 * middle.min():
        panel.yaxis.set_minor_locator(NullLocator())
    panel.set_xlabel(label)
    panel.tick_params(which="both", labelsize=9)
    panel.grid(color="#e6e6e6", linewidth=0.6)
    panel.set_axisbelow(True)
    panel.spines[["top", "right"]].set_visible(False)
