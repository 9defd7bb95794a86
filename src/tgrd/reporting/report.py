"""Every file of the report but the summary, by its path inside the reports folder."""

from tgrd.data.dataset import Dataset
from tgrd.reporting import gallery, plots, tables
from tgrd.reporting.experiment import Experiment
from tgrd.reporting.losses import loss_tables
from tgrd.reporting.page import page
from tgrd.reporting.published import published_tables

_LIMIT = 390_000  # bytes: the files are kept in git


def render(experiment: Experiment, dataset: Dataset, title: str, published: bool) -> dict[str, bytes]:
    """`dataset` is the split that the samples index. With `published`, the paper's tables follow ours."""
    numbered = [[build(experiment)] for build in (tables.planning, tables.progressive, tables.reciprocal)]
    if published:
        numbered = [[*own, paper] for own, paper in zip(numbered, published_tables(), strict=True)]
    if not any(map(experiment.reciprocal, experiment.carriers)):
        del numbered[2]
    texts = {"tables/per_class.csv": tables.per_class(experiment, experiment.models).csv()}
    for number, versions in enumerate(numbered, start=1):
        texts[f"tables/table{number}.md"] = "\n".join(table.markdown() for table in versions)
        texts[f"tables/table{number}.tex"] = "\n".join(table.latex() for table in versions)
        for suffix, table in zip(("", "_paper"), versions, strict=False):
            texts[f"tables/table{number}{suffix}.csv"] = table.csv()
    texts |= {f"losses/{kind}.csv": text for kind, text in loss_tables(experiment.curves).items()}
    charts = {"idtd": plots.idtd_heat_map(experiment), "ap_by_step": plots.ap_by_step(experiment)}
    strips = gallery.strips(experiment, dataset)
    shown = {**charts, "curves": plots.loss_curves(experiment)}
    texts["index.html"] = page(experiment, title, numbered, shown, strips, _LIMIT)
    figures = charts | {"detections": gallery.as_png(strips, _LIMIT)}
    return {name: text.encode() for name, text in texts.items()} | {
        f"figures/{name}.png": data for name, data in figures.items()
    }
