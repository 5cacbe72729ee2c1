import sys

import pytest

import mdr_bench as mb
from mdr_bench.files import progress
from mdr_bench.kernels.threads import for_each, watched


@pytest.mark.parametrize("threads", [1, 3])
def test_long_loops_report_once_from_inside_short_ones(threads):
    heard, previous = [], mb.set_threads(threads)
    try:
        with watched(lambda start, done, total: heard.append((done, total))):
            for_each(lambda n: for_each(lambda _: for_each(str, range(20)), range(n)), [10, 0])
        for_each(str, range(20))
    finally:
        mb.set_threads(previous)
    assert heard == [(done, 10) for done in range(1, 11)]


@pytest.mark.parametrize(("terminal", "text"), [(False, "Pass 2: 50%, about"), (True, "Pass 2")])
def test_only_long_passes_are_shown(monkeypatch, capsys, terminal, text):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")

    def run():
        with progress.showing_progress():
            for _ in range(2):
                for_each(str, range(10))
        return capsys.readouterr()

    assert run() == ("", "")
    monkeypatch.setattr(progress, "BAR_AFTER", 0)
    monkeypatch.setattr(progress, "LINE_EVERY", 0)
    out, err = run()
    assert text in err
    assert not out
