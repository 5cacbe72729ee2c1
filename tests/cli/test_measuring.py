"""``scale`` and ``--help``."""

import subprocess
import sys

import polars as pl
import pytest

import mdr_bench as mb
from mdr_bench.cli import main


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from mdr_bench.cli import main; main(['--help']); "
        "sys.exit(any(name in sys.modules for name in ('numpy', 'numba', 'polars')))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0
    assert all(
        name in done.stdout for name in ("evaluate", "simulate", "run", "scale", "leaderboard")
    )


def test_every_public_name_loads():
    assert all(getattr(mb, name).__name__ == name for name in mb.__all__)


def test_scale(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")  # No number may be folded to fit.
    sizes = ["--actions", "1e2", "--samples", "500", "--seeds", "1"]
    assert main(["scale", *sizes, "--out", str(tmp_path)]) == 0
    (row,) = pl.read_csv(tmp_path / "scale" / "scale.csv").to_dicts()
    world = mb.Simulator(n_actions=100)
    error = mb.evaluate(**vars(world.sample(500)))["mdr"].value - world.value()
    assert row["mse_mdr"] == pytest.approx(error**2)
    assert 0.03 < row["peak_gb"] < 2
    assert (tmp_path / "scale" / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert "MDR" in capsys.readouterr().out


def test_scale_refuses_what_cannot_fit_before_it_starts(tmp_path, capsys):
    assert main(["scale", "--actions", "1e3,1e12", "--out", str(tmp_path)]) == 2
    assert "would need about" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
