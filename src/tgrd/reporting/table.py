"""One table, written as Markdown, LaTeX, CSV or HTML. Every string in it stays plain text."""

import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

_UNDEFINED = "–"
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: f"{{{character}}}" for character in "[]*"},  # they would be arguments of \\
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "→": r"$\rightarrow$",
        "Δ": r"$\Delta$",
        "−": "$-$",
    }
)


@dataclass(frozen=True)
class Number:
    value: float | None
    decimals: int = 1
    signed: bool = False

    def __str__(self) -> str:
        if self.value is None:
            return _UNDEFINED
        value = round(self.value, self.decimals) + 0.0  # never -0.0
        return f"{'+' if self.signed and value > 0 else ''}{value:,.{self.decimals}f}".replace("-", "−")


Cell = str | Number


@dataclass(frozen=True)
class Table:
    caption: str
    columns: Sequence[tuple[str, str]]  # the heading over a group of columns, or "", and the column's own
    rows: Sequence[Sequence[Cell]]
    note: str = ""

    def markdown(self) -> str:
        rule = ["--:" if numeric else ":--" for numeric in self._numeric()]
        lines = [list(map(_markdown, self._headings())), rule, *self._shown(_markdown)]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return (
            "\n\n".join(filter(None, [f"**{_markdown(self.caption)}**", body, _markdown(self.note)])) + "\n"
        )

    def latex(self) -> str:
        """Return the table as a LaTeX float that needs only the booktabs package."""
        groups, rules, first = [], [], 1
        for heading, span in self._groups():
            groups.append(rf"\multicolumn{{{span}}}{{c}}{{{_latex(heading)}}}")
            rules += [rf"\cmidrule(lr){{{first}-{first + span - 1}}}"] if heading else []
            first += span
        alignment = "".join("r" if numeric else "l" for numeric in self._numeric())
        lines = [r"\begin{table*}[t]", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"]
        lines += [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
        lines += [" & ".join(groups) + r" \\", " ".join(rules)] if rules else []
        lines += [" & ".join(_latex(name) for _, name in self.columns) + r" \\", r"\midrule"]
        for opens, row in zip(self._opens_block(), self._shown(_latex), strict=True):
            lines += [r"\midrule"] * opens + [" & ".join(row) + r" \\"]
        caption = _latex(re.sub(r"^Table \d+\. ", "", self.caption) + " " + self.note)  # LaTeX numbers it
        return "\n".join(
            [*lines, r"\bottomrule", r"\end{tabular}", rf"\caption{{{caption}}}", r"\end{table*}", ""]
        )

    def csv(self) -> str:
        return csv_text([_csv(cell) for cell in row] for row in [self._headings(), *self.rows])

    def html(self) -> str:
        kinds = ["" if numeric else " class=text" for numeric in self._numeric()]
        groups = "".join(
            f"<th colspan={span}>{html.escape(heading)}</th>" for heading, span in self._groups()
        )
        head = f"<tr class=groups>{groups}</tr>" if any(heading for heading, _ in self.columns) else ""
        names = zip(kinds, self.columns, strict=True)
        head += f"<tr>{''.join(f'<th{kind}>{html.escape(name)}</th>' for kind, (_, name) in names)}</tr>"
        body = []
        for opens, row, shown in zip(self._opens_block(), self.rows, self._shown(html.escape), strict=True):
            cells = zip(kinds, row, shown, strict=True)
            texts = "".join(f"<td{kind or _tone(cell, text)}>{text}</td>" for kind, cell, text in cells)
            body.append(f"<tr{' class=block' * opens}>{texts}</tr>\n")
        return (
            f"<figure><figcaption>{html.escape(self.caption)}</figcaption><div class=scroll>"
            f"<table><thead>{head}</thead><tbody>\n{''.join(body)}</tbody></table></div>"
            f"<p class=note>{html.escape(self.note)}</p></figure>"
        )

    def _headings(self) -> list[str]:
        return [f"{heading}: {name}" if heading else name for heading, name in self.columns]

    def _groups(self) -> list[tuple[str, int]]:
        return [(heading, len(list(run))) for heading, run in groupby(heading for heading, _ in self.columns)]

    def _numeric(self) -> list[bool]:
        return [
            any(isinstance(row[index], Number) for row in self.rows) for index in range(len(self.columns))
        ]

    def _repeats(self) -> list[bool]:
        """Tell whether each row begins as the one above does. Such rows form a block, which is named once."""
        return [index > 0 and row[0] == self.rows[index - 1][0] for index, row in enumerate(self.rows)]

    def _opens_block(self) -> list[bool]:
        repeats = self._repeats()
        return [any(repeats) and index > 0 and not same for index, same in enumerate(repeats)]

    def _shown(self, escape: Callable[[str], str]) -> list[list[str]]:
        rows = zip(self._repeats(), self.rows, strict=True)
        return [[escape(str(cell)) for cell in ["" if same else row[0], *row[1:]]] for same, row in rows]


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _markdown(text: str) -> str:
    """An underscore inside a word means nothing, and is left readable."""
    return re.sub(r"[\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX).replace("--", "-{}-").replace(_UNDEFINED, "--")


def _csv(cell: Cell) -> str:
    if isinstance(cell, str):  # a spreadsheet would run such text as a formula
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    decimals = cell.decimals and max(cell.decimals, 2)
    return "" if cell.value is None else f"{round(cell.value, decimals) + 0.0:.{decimals}f}"


def _tone(cell: Cell, text: str) -> str:
    signed = isinstance(cell, Number) and cell.signed
    return {"+": " class=gain", "−": " class=loss"}.get(text[:1], "") if signed else ""
