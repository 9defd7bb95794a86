"""merge.html: one file that shows a person what a merge kept, with pictures before and after."""

import base64
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from tgrd.config import paths
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.data.drawing import draw
from tgrd.data.images import open_rgb
from tgrd.merging.checking import summary, verdicts
from tgrd.merging.checking.chart import branch_chart
from tgrd.merging.checking.classes import Validation
from tgrd.merging.models.stock_limits import ONNX_ADVICE, onnx_command
from tgrd.reporting.packing import encode
from tgrd.reporting.style import CSS

_PICTURES, _SIDE, _LEAST_SCORE, _MOST_BOXES = 8, 320, 0.3, 12
_CSS = """\
.pairs { display: grid; gap: 0 1.2rem;
  grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)); }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: .3rem; }
.pair img { width: 100%; }
"""


def merge_page(result: Mapping[str, Any], validation: Validation | None = None) -> str:
    names = verdicts.worst_first(result)
    is_unchecked = any(entry["measure"] == "unchecked" for entry in result["classes"].values())
    is_partial = (
        verdicts.differing(result)
        or result.get("lost_outputs")
        or result.get("taken")
        or verdicts.alarming(result)
    )
    has_failed = verdicts.lost(result) or verdicts.not_learned(result)
    tone = "loses" if has_failed else "mixed" if is_unchecked or is_partial else "wins"
    points = "".join(f"<li>{escape(line)}</li>" for line in summary.findings(result))
    if verdicts.differing(result):
        points += f"<li>{escape(ONNX_ADVICE)} <code>{escape(onnx_command(paths.MERGED))}</code></li>"
    how = f"{result['architecture']}. The method is {result['method']}, since {result['reason']}."
    pictures = _pairs(names, validation) if validation else ""
    caption = f"These are validation images, with the boxes that score {_LEAST_SCORE} or more. "
    caption += "On the left is what the models find, and on the right what the merged model finds."
    if any(
        entry["measure"] == "unchanged" and entry["before"] is None for entry in result["classes"].values()
    ):
        caption += " An unchanged class with no labels has the merged model's boxes on both sides."
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>Merged detector</title>\n<style>\n{CSS}{_CSS}</style></head>\n"
        "<body><h1>Merged detector</h1>\n"
        f"<div class='verdict {tone}'><strong>{escape(summary.headline(result))}</strong>"
        f"<ul>{points}</ul><p class=note>Networks: {escape(how)}</p></div>\n"
        f"{branch_chart(result.get('candidates', ()))}"
        f"<h2>Before and after</h2><p class=note>{caption if pictures else 'There is no box to show.'}"
        f"</p><div class=pairs>{pictures}</div>\n"
        f"<h2>Classes</h2>{summary.class_table(result, names).html()}\n</body></html>\n"
    )


def _pairs(names: list[str], validation: Validation) -> str:
    """Show, for each class in turn, the image on which its model is most confident, or else the merge."""
    images, before, after = validation.images, validation.before, validation.after
    chosen: dict[int, str] = {}
    for name in names:
        for found in (before, after):
            rows = np.flatnonzero(
                (found.labels == found.classes.index(name)) & (found.scores >= _LEAST_SCORE)
            )
            if len(rows) and len(chosen) < _PICTURES:
                chosen.setdefault(int(found.images[rows[found.scores[rows].argmax()]]), name)
                break
    return "".join(
        f"<figure><figcaption>{escape(name)}</figcaption><div class=pair>"
        f"{_picture(images, image, before, 'before')}{_picture(images, image, after, 'after')}</div></figure>"
        for image, name in chosen.items()
    )


def _picture(images: Dataset, image: int, found: Detections, when: str) -> str:
    scale = _SIDE / images.sizes[image].max()
    picture = open_rgb(images.path(image)).resize(
        tuple((images.sizes[image] * scale).round().astype(int).clip(1))
    )
    own = found.take(np.flatnonzero((found.images == image) & (found.scores >= _LEAST_SCORE))[:_MOST_BOXES])
    drawn = draw(picture, own.boxes * scale, [own.classes[label] for label in own.labels], own.scores)
    data = base64.b64encode(encode(drawn, "JPEG", quality=80)).decode()
    return f'<img alt="The boxes {when} the merge" src="data:image/jpeg;base64,{data}">'
