import csv
import io
import re
import shutil
import subprocess
from html import unescape

import pytest

from tests.reporting.projects import AWKWARD
from tgrd.reporting.published import published_tables
from tgrd.reporting.table import Number, Table

NAMES = [*AWKWARD, "[a]{b}~^#", "*a--b", "-1", "@x"]
ROWS = [[name, Number(-0.04, signed=True), Number(None)] for name in NAMES]
TABLE = Table("100% <i>", [("", "Class"), ("a_b", "x & y"), ("a_b", "#")], ROWS, "$5")


def test_csv_has_numbers_and_no_formula():
    rows = list(csv.reader(io.StringIO(TABLE.csv())))[1:]
    assert [row[0] for row in rows] == [
        f"'{name}" if name in ("=1+1", "-1", "@x") else name for name in NAMES
    ]
    assert rows[0][1:] == ["-0.04", ""]


def test_html_keeps_text_as_text():
    page = TABLE.html()
    assert [unescape(cell) for cell in re.findall("<td class=text>([^<]*)</td>", page)] == NAMES
    assert "<b>" not in page and "<i>" not in page


def test_markdown_keeps_text_as_text():
    text = TABLE.markdown()
    assert r"| 50% \& \<b\>\_x | 0.0 | – |" in text
    assert r"| \$x\$ |" in text and r"| a\|b\\c |" in text and "a_b" in text


def test_latex_keeps_text_as_text():
    text = TABLE.latex()
    assert r"50\% \& \textless{}b\textgreater{}\_x & 0.0 & -- \\" in text
    assert r"\$x\$" in text and r"a\textbar{}b\textbackslash{}c" in text and "{*}a-{}-b" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles(tmp_path):
    body = "".join(table.latex() for table in [TABLE, *published_tables()])
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(opening + body + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "a.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert result.returncode == 0, result.stdout
