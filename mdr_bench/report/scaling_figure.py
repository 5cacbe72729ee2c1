"""The scaling study's figure: time, peak memory and error against the number of actions."""

import polars as pl
from matplotlib.figure import Figure

from mdr_bench.estimation.estimators import PAPER
from mdr_bench.report.style import style


def scaling_figure(table: pl.DataFrame) -> Figure:
    """Draw three panels on logarithmic axes."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    seconds, memory, error = panels = figure.subplots(1, 3)
    actions, rows = table["n_actions"].to_numpy(), table["n_samples"][0]
    ink, grey = {"color": "#222222", "marker": "o"}, {"color": "#888888", "linestyle": "--"}
    seconds.plot(actions, table["seconds"], **ink, label=f"simulate and evaluate {rows:,} rows")
    seconds.plot(actions, table["world_seconds"], **grey, marker="s", label="build the world, once")
    memory.plot(actions, table["peak_gb"], **ink, label="the whole process")
    memory.plot(actions, 8e-9 * rows * actions, **grey, label="one dense policy, for comparison")
    for name in PAPER:
        error.plot(actions, table[f"mse_{name}"], **style(name)._asdict(), label=name.upper())
    logs = ", ".join(map(str, table["logs"]))
    titles = "Seconds", "Peak memory (GB)", f"MSE (logs a point: {logs})"
    for panel, title in zip(panels, titles, strict=True):
        panel.set(xscale="log", yscale="log", xlabel="Number of actions")
        panel.set_title(title, fontsize=11)
        panel.grid(color="#e6e6e6", linewidth=0.6)
        panel.spines[["top", "right"]].set_visible(False)
        columns = len(PAPER) if panel is error else 1
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "columnspacing": 0.8}
        panel.legend(frameon=False, fontsize=8, ncols=columns, **below)
    return figure
