"""One self-contained page of every study in a folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import polars as pl

from mdr_bench.report.page import png_uri, render
from mdr_bench.report.study_table import logs_text, number, setting_text, summary_rows

# The page carries this, so that a later run knows that it may replace it.
MARK = "mdr-bench-studies"


@dataclass(frozen=True)
class Section:
    """One study as the page shows it."""

    name: str
    sweep: str
    logs: str
    image: str
    headers: list[str]
    groups: list[list[list[str]]]
    settings: dict[str, str]

    @classmethod
    def of(cls, name: str, run: Mapping[str, Any], summary: pl.DataFrame, png: bytes) -> Self:
        """Build a section from a study's run.json, summary.csv and figure.png."""
        stderr = max(summary["true_value_stderr"])
        settings = {
            **({"data": run["data"]["description"]} if run.get("data") else {}),
            "model": run["model"],
            "fixed": ", ".join(
                f"{key}={'default' if value is None else setting_text(value)}"
                for key, value in run["settings"].items()
            ),
            "true value": f"standard error at most {number(stderr, 2)}" if stderr else "exact",
            "versions": ", ".join(f"{key} {value}" for key, value in run["versions"].items()),
        }
        image = png_uri(png)
        headers, groups = summary_rows(summary, run["sweep"])
        return cls(name, run["sweep"], logs_text(summary), image, headers, groups, settings)


def study_page(sections: Sequence[Section], problems: Mapping[str, str]) -> str:
    """Return the page. `problems` says why each other study of the folder is not on it."""
    return render(
        "studies.html", title="mdr-bench studies", mark=MARK, sections=sections, problems=problems
    )
