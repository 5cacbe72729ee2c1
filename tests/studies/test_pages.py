import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks import study_pages as pages
from mdr_bench.estimation.estimators import NAMES
from mdr_bench.report.style import style
from tests.studies.helpers import small

DOCS = Path(__file__).parents[2] / "docs"
NOISE = np.random.default_rng(0).standard_normal((3, 100))


def test_each_built_in_estimator_has_its_own_marker():
    assert len({style(name).marker for name in NAMES}) == len(NAMES)


def test_the_jackknife_of_a_mean_is_its_standard_error():
    difference, change = pages.paired(pages.mse, *NOISE[:2]), NOISE[0] ** 2 - NOISE[1] ** 2
    assert difference.value == pytest.approx(change.mean())
    assert difference.stderr == pytest.approx(change.std(ddof=1) / 10)


@pytest.mark.parametrize(
    ("errors", "verdicts"),
    [
        ({"mips": 3 * NOISE[1] + 3, "dm": NOISE[2] + 5}, [pages.HOLDS] * 3),
        ({"mips": NOISE[0][::-1], "dm": NOISE[2] + 5}, [pages.UNCLEAR] * 3),
        (
            {"mips": NOISE[1] / 2, "dm": NOISE[2] / 9},
            ["does not hold, DM wins", pages.UNCLEAR, "does not hold, MIPS wins"],
        ),
    ],
)
def test_verdicts(errors, verdicts):
    assert [claim.verdict for claim in pages.compare({"mdr": NOISE[0], **errors})] == verdicts


def test_the_page_is_rewritten_from_result_folders(tmp_path, capsys):
    options = {"values": [50, 400], "settings": {"n_actions": 10}, "estimators": "dm,mips,mdr"}
    result = small(tmp_path / "ridge", "n_samples", **options)
    small(tmp_path / "forest", "n_samples", model="forest", **options)
    shutil.copy(DOCS / "studies.md", tmp_path)

    def rewrite(ridge, forest):
        folders = ["--ridge", tmp_path / ridge, "--forest", tmp_path / forest, "--docs", tmp_path]
        pages.main([str(argument) for argument in folders])
        return (tmp_path / "studies.md").read_text(encoding="utf-8")

    page = rewrite("ridge", "forest")
    assert rewrite("ridge", "forest") == page
    assert page.count("](images/study-") == len(list((tmp_path / "images").iterdir())) == 2
    assert "3 logs per point; `n_actions=10`" in page
    assert "n_samples 400 minus 50" in page
    assert all(f"{pages.number(mse)} ± " in page for mse in result.summary["mse"])
    with pytest.raises(SystemExit):
        rewrite("forest", "ridge")
    assert "was run with forest, not ridge" in capsys.readouterr().err
