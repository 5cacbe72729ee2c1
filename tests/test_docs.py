"""Run the examples in the README and the docs, each page from top to bottom in an empty folder.

Every Python block runs. On the pages in `WITH_COMMANDS`, `sh` blocks run too, and a block opened
with `csv NAME`, or another language and a name, is written to that file.
The line `<!-- not run -->` before a block skips it.
"""

import doctest
import re
import shlex
from pathlib import Path

import pytest

from mdr_bench.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_COMMANDS = {"policies.md", "your-own-log.md", "coming-from-obp.md", "file-formats.md"}
BLOCK = re.compile(
    r"^(?P<skip><!-- not run -->\n+)?```(?P<kind>\w*) ?(?P<file>\S*)\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)


def examples(page):
    kinds = {"python", "sh", "csv"} if page.name in WITH_COMMANDS else {"python"}
    blocks = BLOCK.finditer(page.read_text(encoding="utf-8"))
    return [b for b in blocks if (b["kind"] in kinds or b["file"]) and not b["skip"]]


def run_python(code, page, line, names):
    if code.startswith(">>>"):
        test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), line)
        assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
        names.update(test.globs)
    else:
        # The padding makes a traceback point at the page's own line.
        exec(compile("\n" * line + code, str(page), "exec"), names)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for block in examples(page):
        code = block["code"]
        if block["kind"] == "python":
            run_python(code, page, block.string.count("\n", 0, block.start("code")), names)
        elif block["file"]:
            Path(block["file"]).parent.mkdir(parents=True, exist_ok=True)
            Path(block["file"]).write_text(code, encoding="utf-8")
        else:
            for command in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(command, comments=True)
                assert (program, main(arguments)) == ("mdr-bench", 0), command


@pytest.mark.parametrize("name", sorted(WITH_COMMANDS))
def test_guides_have_examples(name):
    assert examples(ROOT / "docs" / name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{path}#{anchor}"
