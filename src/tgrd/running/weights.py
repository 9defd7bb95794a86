"""Fetching pretrained weights before jobs are submitted, since compute nodes often have no network."""

from collections.abc import Sequence

from tgrd.common.progress import note
from tgrd.config.society import HUB_WEIGHTS
from tgrd.running.planning import Run
from tgrd.running.stage import Stage


def fetch_weights(run: Run, stages: Sequence[Stage]) -> None:
    """Download each backbone and hub model that these stages start from into its library's cache, once."""
    backbones, sources = set(), set()
    for stage in (stage for stage in stages if stage.kind in ("expert", "carrier")):
        params = run.params_of(stage)
        member = (params.experts | params.carriers).get(stage.name.partition("@")[2])
        if member and member.source:
            sources.add(member.source)
        elif member and member.weights == HUB_WEIGHTS and member.family != "yolo":
            backbones.add(member.model.get("backbone", params.model.backbone))
    for backbone in sorted(backbones):
        from tgrd.detectors.parts.backbone_weights import download  # it takes seconds to import torch

        note(f"Fetching the ImageNet weights of {backbone}, so that no job needs the network.")
        download(backbone)
    for source in sorted(sources):
        from tgrd.importing.any import load_teacher

        note(f"Fetching {source}, so that no job needs the network.")
        load_teacher(source)
