"""The chart on a merge's page: each candidate branch's AP against its compute."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any


def branch_chart(candidates: Sequence[Mapping[str, Any]]) -> str:
    """Return the page's section, or nothing if no branch was measured. `candidates` are merge.json's."""
    measured = [branch for branch in candidates if branch["AP"] is not None]
    if not measured:
        return ""
    from matplotlib.figure import Figure  # it takes a second, which a join need not spend

    figure = Figure((6.4, 3.4), layout="constrained")
    measures = " or ".join(dict.fromkeys(branch.get("measure", "AP") for branch in measured))
    axes = figure.add_subplot(
        xlabel="Compute of the first model with this branch", ylabel=f"{measures} on the selection images"
    )
    for name in dict.fromkeys(branch["branch"] for branch in measured):
        own = sorted((branch["compute"], branch["AP"]) for branch in measured if branch["branch"] == name)
        (line,) = axes.plot(*zip(*own, strict=True), "o-", label=name)
        for branch in (branch for branch in measured if branch["branch"] == name and branch["chosen"]):
            axes.plot(
                branch["compute"], branch["AP"], "o", color=line.get_color(), fillstyle="none", markersize=14
            )
    axes.set_xlim(1, max(branch["compute"] for branch in measured) + 0.05)
    axes.margins(y=0.2)
    for text in axes.legend(loc="lower right").get_texts():
        text.set_parse_math(False)
    with warnings.catch_warnings(action="ignore"):  # of a letter that the font lacks
        figure.savefig(file := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return (
        "<h2>Branches tried</h2><p class=note>Each point is a branch after a short trial, scored on the "
        "selection images, which the trial left out. The ringed one was then trained to the end and kept."
        '</p><img style="max-width: min(100%, 40rem)" alt="AP against '
        f'compute" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">\n'
    )
