"""The parameters of round r + 1 (Eq. 2), from the finished project in the current folder."""

from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import load_params
from tgrd.data.society import Society
from tgrd.projects.choose import as_parameter
from tgrd.projects.render import change, inline, load_preset, render, replace_entries


def next_round_text(project: Path, carrier: str | None) -> str:
    """The experts are the reciprocal detectors, and the carrier goes on from the final one."""
    params = load_params()
    carrier = carrier or next(iter(params.carriers))
    if carrier not in params.carriers:
        raise UserError(
            f"--carrier: there is no {carrier!r}. The carriers are: {', '.join(params.carriers)}."
        )
    if params.partition.labels == "own":
        raise UserError(
            "With `partition.labels: own`, experts that know every class would reveal the hidden labels. "
            "Run further rounds with `given` or `none`."
        )

    def imported(key: str) -> dict:
        if not paths.model(key).is_file():
            raise UserError(f"{paths.model(key)} is missing. Finish this round first: dvc repro")
        return {"family": "import", "weights": as_parameter(paths.model(key), project)}

    experts = {name: imported(f"reciprocal/{carrier}/{name}") for name in params.experts}
    carriers = {carrier: imported(f"carriers/step{len(experts)}/{carrier}")}
    society = Society.load(paths.SOCIETY)
    for expert in experts.values():
        expert["classes"] = [name for name in society.classes if name not in society.shared]

    values, current = load_preset("paper"), params.model_dump(mode="json", exclude_unset=True)
    for source in current["datasets"].values():
        if not Path(source["path"]).is_relative_to(paths.GENERATED):
            source["path"] = as_parameter(Path(source["path"]), project)
    members = {
        "datasets": current["datasets"],
        "control": current["control"],
        "experts": experts,
        "carriers": carriers,
    }
    values["train"]["families"] = inline({})
    values["reciprocal"]["adaptors"] = params.reciprocal.adaptors  # the preset's is not the default
    change(values, current)
    if params.reciprocal.carrier_classes == "lacking":
        note("No expert lacks a class now, so reciprocal.carrier_classes becomes `all`.")
        change(values, {"reciprocal": {"carrier_classes": "all"}})
    change(values, {"partition": {"shared": society.shared}})
    for section, entries in members.items():
        replace_entries(values[section], entries)
    return render(values)
