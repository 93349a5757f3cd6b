"""The code in the README and the docs runs, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)")


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def script(page):
    """A page's Python blocks, each at its own line numbers so that a traceback points into the page."""
    text, code = page.read_text(encoding="utf-8"), []
    for fence in FENCE.finditer(text):
        indent, language, block = fence.groups()
        if language == "python":
            code += [""] * (text.count("\n", 0, fence.start(3)) - len(code))
            code += [line.removeprefix(indent) for line in block.splitlines()]
    return "\n".join(code)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if page.exists() and script(page)], ids=page_name)
def test_the_code_runs(page, tmp_path):
    # In a process of its own: a page may register plugins, or pickle its own functions.
    file = tmp_path / f"{page.stem}_page.py"
    file.write_text(script(page), encoding="utf-8")
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, file], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_relative_links_resolve(page):
    for link in LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        assert target.exists(), f"{link} leads to no file"
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), f"{link} leads to no heading"
