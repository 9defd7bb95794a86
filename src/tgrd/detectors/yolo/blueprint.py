"""What rebuilds a YOLO network, as checked plain data.

Ultralytics evaluates strings of a layer table and calls whatever it names. A table comes from a
user's file, so only known layers with numbers and a few known words for arguments get through.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import ConfigDict, Field, StrictBool, StrictFloat, StrictInt, ValidationError
from torch import nn

from tgrd.common.errors import UserError
from tgrd.config.section import Section
from tgrd.data.batch import PAD_MULTIPLE
from tgrd.detectors.yolo.library import ultralytics

_Layer = Literal[
    "Conv", "DWConv", "GhostConv", "Bottleneck", "C2", "C2f", "C3", "C3Ghost", "C3k2", "A2C2f", "C2PSA",
    "SPP", "SPPF", "Concat", "nn.Upsample", "Detect",
]  # fmt: skip
_Number = Annotated[StrictInt, Field(ge=-1, le=4096)] | Annotated[StrictFloat, Field(ge=0, le=4)]
_Argument = _Number | StrictBool | Literal["nc", "None", "nearest", "bilinear"] | None
_Row = tuple[int | list[int], Annotated[int, Field(ge=1, le=32)], _Layer, list[_Argument]]
_Gain = Annotated[float, Field(gt=0, le=4)]
_ACTIVATION = r"^(torch\.)?nn\.(SiLU|ReLU|ReLU6|LeakyReLU|Hardswish|Mish|GELU)\([0-9.]*\)$"
_STOCK = re.compile(r"yolo(v8|11|26)([nsmlx])(-p2)?")


class Table(Section):
    """The keys of an Ultralytics model yaml that shape the network."""

    model_config = ConfigDict(extra="ignore")

    backbone: Annotated[list[_Row], Field(min_length=1, max_length=100)]  # from, repeats, layer, arguments
    head: Annotated[list[_Row], Field(min_length=1, max_length=100)]
    scales: dict[str, tuple[_Gain, _Gain, int]] | None = None  # depth, width, most channels
    scale: str | None = None
    depth_multiple: _Gain = 1.0
    width_multiple: _Gain = 1.0
    activation: Annotated[str, Field(pattern=_ACTIVATION)] | None = None
    end2end: bool = False
    reg_max: Annotated[int, Field(ge=1, le=64)] = 16


class Blueprint(Section):
    table: Table
    class_width: Annotated[int, Field(ge=1, le=4096)] | None = None  # None: what the class count gives
    linear: tuple[str, ...] = ()  # convolutions that lack the activation which the table gives them today


def checked(data: Any, source: object) -> Blueprint:
    try:
        return Blueprint.model_validate(data)
    except ValidationError as error:
        found = str(error.errors()[0]["input"])[:80]
        raise UserError(
            f"{source}: the YOLO layer table holds {found!r}, which is not supported. "
            "Give a YOLOv8, YOLO11 or YOLO26 detection model made of Ultralytics' stock layers."
        ) from None


def stock(name: str) -> Blueprint:
    """The network that Ultralytics ships under a name such as `yolo11n`."""
    match = _STOCK.fullmatch(name)
    if not match:
        raise UserError(
            f"The backbone {name!r} does not fit the yolo family. Set `backbone` to yolov8, yolo11 or "
            "yolo26 with a size n, s, m, l or x, such as yolo11n."
        )
    generation, scale, variant = match.groups("")
    file: Path = ultralytics("utils").ROOT / "cfg/models" / generation / f"yolo{generation}{variant}.yaml"
    if not file.is_file():
        raise UserError(f"Ultralytics has no model {name!r}. Set `backbone` to yolo{generation}{scale}.")
    return checked({"table": yaml.safe_load(file.read_bytes()) | {"scale": scale}}, name)


def build_network(blueprint: Blueprint, classes: Sequence[str]) -> Any:
    """A newly initialised stock `DetectionModel`."""
    table = blueprint.table.model_dump(mode="json", exclude_none=True)
    if table.get("scales") and not table.get("scale"):
        table["scale"] = next(iter(table["scales"]))
    # The class count sets the width of the class branch, so build for the count that gives this width.
    table["nc"] = blueprint.class_width or len(classes)
    table["head"][-1][3] = ["nc"]
    tasks = ultralytics("nn.tasks")
    try:
        network = tasks.DetectionModel(table, verbose=False)
        head = network.model[-1]
        for branch in class_branches(head):
            branch[-1] = nn.Conv2d(branch[-1].in_channels, len(classes), 1)
        for name in blueprint.linear:
            network.get_submodule(name).act = nn.Identity()
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise UserError(
            f"The YOLO layer table does not make a detector ({error}). Give a model made of stock layers."
        ) from None
    if head.stride.max() > PAD_MULTIPLE:
        raise UserError(f"A YOLO with strides over {PAD_MULTIPLE} (P6) is not supported. Give a P5 model.")
    head.nc = network.nc = table["nc"] = len(classes)
    head.no = head.nc + 4 * head.reg_max
    head.bias_init()
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 0.1  # as in the other families; at 0.03 the statistics lag a short training
    network.names = dict(enumerate(classes))
    return network


def class_branches(head: Any) -> list[Any]:
    """One for each stride; YOLO26 has a second set for its one-to-one head."""
    return [*head.cv3, *getattr(head, "one2one_cv3", ())]
