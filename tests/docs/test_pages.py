"""The manual's links lead somewhere, its commands exist, and its reference is that of the code."""

import importlib
import re

import pytest

from docs import generate
from docs.results import claim
from tests.docs.pages import PAGES, commands, prose
from tests.shared_data import ROOT
from tgrd.cli import COMMANDS, main
from tgrd.config.section import Section

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def links(page):
    """List the file and the anchor of each link and picture that is not on the web."""
    targets = re.findall(r'(?:\]\(|src=")([^)"]+)', prose(page))
    parts = [target.partition("#") for target in targets if "://" not in target]
    return [((page.parent / file).resolve() if file else page, anchor) for file, _, anchor in parts]


def anchors(page):
    """Spell each heading as GitHub does."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    return [
        (file.name, anchor)
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]


def test_the_reference_is_what_the_code_gives():
    for path, text in generate.pages().items():
        assert path.read_text(encoding="utf-8") == text, f"{path.name} is stale. Run: python docs/generate.py"


def test_the_claims_tables_are_those_of_its_data():
    page = (ROOT / "docs/results/claim.md").read_text(encoding="utf-8")
    assert page == claim.page() and page.count("-->\n| ") == 3, "Run: python docs/results/claim.py"


def test_a_key_with_no_description_is_refused(tmp_path, monkeypatch):
    source = 'class Part(Section):\n    lr: float = 1\n    """The rate."""\n    decay: float = 0\n'
    (tmp_path / "undescribed.py").write_text(f"from {Section.__module__} import Section\n{source}")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=r"Part has no docstring under decay\."):
        list(generate.keys(importlib.import_module("undescribed").Part))


@every_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert broken_links(page) == []


def test_a_missing_file_and_a_missing_heading_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b.c`\n[good](#a-bc) [bad](page.md#d) ![bad](e.png)\n```sh\n# d\n```\n")
    assert broken_links(page) == [("page.md", "d"), ("e.png", "")]


def test_every_page_is_linked_from_another():
    linked = {file for page in PAGES for file, _ in links(page) if file != page}
    assert [page for page in (ROOT / "docs").rglob("*.md") if page not in linked] == []


def test_the_pages_that_the_code_names_exist():
    sources = [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("src/tgrd/**/*.py"), *ROOT.glob("src/**/*.yaml")]
    texts = "\n".join(path.read_text(encoding="utf-8") for path in sources)
    named = set(re.findall(r"docs/[\w/-]+\.md", texts))
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_every_command_in_the_manual_can_be_parsed(monkeypatch):
    parsed = []
    for name in COMMANDS:
        monkeypatch.setattr(f"tgrd.commands.{name}.run", parsed.append)
    shown = [words[1:] for page in PAGES for words in commands(page) if words[:1] == ["tgrd"]]
    assert all(main(words) == 0 for words in shown) and len(parsed) == len(shown) > 0
