"""Reading the manual's pages."""

import re
import shlex

from tests.shared_data import ROOT

PAGES = sorted([ROOT / "README.md", ROOT / "data/README.md", *(ROOT / "docs").rglob("*.md")])
_BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```")


def blocks(page, language):
    return [text for kind, text in _BLOCK.findall(page.read_text(encoding="utf-8")) if kind == language]


def prose(page):
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))


def commands(page):
    """List the words of each command in the page's shell blocks."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").replace(" && ", "\n").splitlines()
    return [shlex.split(line, comments=True) for line in lines]
