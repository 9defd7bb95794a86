"""reports/index.html: one page with no script, and nothing to fetch."""

import base64
from html import escape

from PIL import Image

from tgrd.reporting import class_changes, gallery, tables, verdict
from tgrd.reporting.experiment import Experiment
from tgrd.reporting.published import published
from tgrd.reporting.style import CSS
from tgrd.reporting.table import Table

_MOST_CLASSES = 150


def page(
    experiment: Experiment,
    title: str,
    numbered: list[list[Table]],
    charts: dict[str, bytes | None],
    strips: list[Image.Image],
    limit: int,
) -> str:
    """`numbered` holds Tables 1 and 2 and any Table 3, each followed by the paper's if those are shown.

    The sample detections get what the rest leaves of `limit` bytes.
    """
    first, second, *third = (own.html() + "".join(map(_from_paper, paper)) for own, *paper in numbered)
    measure = experiment.measure
    sections = {
        "Trajectory": first
        + _image(charts["idtd"], "IDTD scores, with each step's cell")
        + _fidelity(experiment),
        "Progressive transfer": second + _image(charts["ap_by_step"], f"The carrier's {measure} by step"),
        "Reciprocal transfer": "".join(third) or _note("This project's scope holds no reciprocal detectors."),
        "Classes": _classes(experiment),
        "Curves": _note("A total includes its distillation terms, so different objectives do not compare.")
        + _image(charts["curves"], "The total loss of each training"),
        "Detections": _note(f"The surest box on each object, from a score of {gallery.LEAST_SCORE}."),
        "Cost": tables.cost(experiment).html(),
    }
    opening = _opening(experiment, title, with_paper=len(numbered[0]) > 1)
    room = limit - len(_document(title, opening, sections).encode()) - 200  # for the tag itself
    sections["Detections"] += _image(gallery.as_jpeg(strips, room * 3 // 4), "Sample detections", "jpeg")
    return _document(title, opening, sections)


def _opening(experiment: Experiment, title: str, with_paper: bool) -> str:
    outcome, headline = verdict.verdict(experiment)
    society = (
        f"{_count(len(experiment.experts), 'expert', 'experts')}, "
        f"{_count(len(experiment.carriers), 'carrier', 'carriers')}, "
        f"{_count(len(experiment.classes), 'class', 'classes')}"
    )
    figures = "COCO box AP" if experiment.measure == "AP" else "agreement"
    about = f"{society} ({len(experiment.shared)} shared). Figures are {figures}, 0 to 100."
    findings = "".join(f"<li>{escape(sentence)}</li>" for sentence in verdict.findings(experiment))
    comparison = verdict.comparison(experiment)
    claim = verdict.verdict(published())[1] + " Its only control is Avg-FPN KD."
    paper = f"<p><b>The paper's claim for MS COCO, not measured here:</b> {escape(claim)}</p>"
    return (
        f"<h1>{escape(title)}</h1>{_note(about + tables.reference_note(experiment))}"
        + (f"<p><strong>{escape(best)}</strong></p>" if (best := verdict.best_model(experiment)) else "")
        + f'<div class="verdict {outcome}"><strong>{escape(headline)}</strong><ul>{findings}</ul>'
        "<p class=note>This is one seed, which cannot tell a small difference from noise. "
        "<code>tgrd compare</code> can, over several.</p></div>"
        + (comparison.html() if comparison.rows else "")
        + (f"<aside class=paper>{paper}</aside>" if with_paper else "")
    )


def _fidelity(experiment: Experiment) -> str:
    table = tables.fidelity(experiment)
    return table.html() if table.rows else _note("Planning-row fidelity was not measured.")


def _classes(experiment: Experiment) -> str:
    parts = [
        _note(f"Each bar is one class's change in {experiment.measure}. A carrier's cards share one scale.")
    ]
    keys = [f"experts/{name}" for name in experiment.experts]
    for carrier in experiment.carriers:
        cards = class_changes.cards(experiment, carrier)
        parts.append(
            f"<figure><figcaption>{escape(experiment.described(carrier))}</figcaption>{cards}</figure>"
        )
        keys.append(experiment.state_keys(carrier)[-1])
    if len(experiment.classes) <= _MOST_CLASSES:
        parts.append(
            f"<details><summary>Every class</summary>{tables.per_class(experiment, keys).html()}</details>"
        )
    return "".join(parts) + _note("tables/per_class.csv has every class of every model.")


def _document(title: str, opening: str, sections: dict[str, str]) -> str:
    anchors = {heading: heading.split()[0].lower() for heading in sections}
    links = "".join(f'<a href="#{anchor}">{heading}</a>' for heading, anchor in anchors.items())
    body = "\n".join(
        f'<section id="{anchors[name]}"><h2>{name}</h2>\n{text}</section>' for name, text in sections.items()
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title>\n<style>\n{CSS}</style></head>\n"
        f"<body>{opening}\n<nav>{links}</nav>\n{body}\n</body></html>\n"
    )


def _count(number: int, one: str, many: str) -> str:
    return f"{number} {one if number == 1 else many}"


def _from_paper(table: Table) -> str:
    return f"<aside class=paper>{table.html()}</aside>"


def _note(text: str) -> str:
    return f"<p class=note>{escape(text)}</p>"


def _image(data: bytes | None, description: str, kind: str = "png") -> str:
    if data is None:
        return ""
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'\n<img alt="{escape(description)}" src="{source}">\n'
