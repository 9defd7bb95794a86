"""The table that ends a merge: each class under its best expert, and under the merged model."""

from collections.abc import Mapping
from statistics import mean
from typing import Any

Entry = Mapping[str, Any]  # one model in an evaluation file


def before_and_after(experts: Mapping[str, Entry], merged: Entry, reference: str) -> str:
    measure = "AP" if reference == "labels" else "agreement"
    after = merged["metrics"]["per_class"]
    rows = [("class", "expert", f"{measure} before", f"{measure} after", "change")]
    pairs = []
    for name in merged["classes"]:
        knowers = {
            key.partition("/")[2]: one["metrics"]["per_class"]
            for key, one in experts.items()
            if name in one["classes"]
        }
        best = max(knowers, key=lambda expert: knowers[expert].get(name, 0))
        if name in after:
            pairs.append((knowers[best][name], after[name]))
        rows.append(
            (
                " ".join(name.split()),
                best,
                *(_figures(*pairs[-1]) if name in after else ("absent", "absent", "")),
            )
        )
    if pairs:
        rows.append(("mean", "", *_figures(*map(mean, zip(*pairs, strict=True)))))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{align}{width}}" for cell, align, width in zip(row, "<<>>>", widths, strict=True))
        for row in rows
    ]
    if len(pairs) < len(merged["classes"]):
        lines.append("absent: the validation images have no box of the class.")
    if reference != "labels":
        lines.append(
            "With no validation labels, agreement is AP against the experts' predictions. It is not accuracy."
        )
    return "\n".join(line.rstrip() for line in lines)


def _figures(before: float, after: float) -> tuple[str, str, str]:
    return f"{before:.1f}", f"{after:.1f}", f"{after - before:+.1f}"
