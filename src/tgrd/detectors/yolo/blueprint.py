"""What rebuilds a YOLO network, as checked plain data.

Ultralytics evaluates strings of a layer table and calls whatever it names. A table comes from a
user's file, so only known layers with numbers and a few known words for arguments get through.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import torch
import yaml
from pydantic import ConfigDict, Field, StrictBool, StrictFloat, StrictInt, ValidationError
from torch import nn

from tgrd.common.errors import UserError
from tgrd.config.section import Section
from tgrd.data.batch import PAD_MULTIPLE
from tgrd.detectors.extras import Task
from tgrd.detectors.parts.layers import Layer
from tgrd.detectors.parts.pickles import OTHER_WAYS
from tgrd.detectors.yolo.library import ultralytics

_FirstLayer = Literal[  # those that model files of format 1 can hold
    "Conv", "DWConv", "GhostConv", "Bottleneck", "C2", "C2f", "C3", "C3Ghost", "C3k2", "A2C2f", "C2PSA",
    "SPP", "SPPF", "Concat", "nn.Upsample", "Detect",
]  # fmt: skip
_LaterLayer = Literal[
    "Focus", "BottleneckCSP", "C1", "C3x", "C3TR", "GhostBottleneck", "ConvTranspose",
    "nn.Identity", "nn.MaxPool2d", "nn.ZeroPad2d", "nn.ConvTranspose2d",
    "RepNCSPELAN4", "ELAN1", "ADown", "AConv", "SPPELAN", "CBLinear", "CBFuse",
    "SCDown", "PSA", "C2fPSA", "C2fCIB", "v10Detect",
    "HGStem", "HGBlock", "ResNetLayer", "AIFI", "RepC3", "RTDETRDecoder",
]  # fmt: skip
_TaskHead = Literal["Segment", "Segment26", "Pose", "Pose26", "OBB", "OBB26"]  # since format 3
_Layer = Literal[_FirstLayer, _LaterLayer, _TaskHead]
_Number = Annotated[StrictInt, Field(ge=-1, le=4096)] | Annotated[StrictFloat, Field(ge=0, le=4)]
_Argument = _Number | list[_Number] | StrictBool | Literal["nc", "None", "nearest", "bilinear"] | None
_Row = tuple[int | list[int], Annotated[int, Field(ge=1, le=32)], _Layer, list[_Argument]]
_Gain = Annotated[float, Field(gt=0, le=4)]
_ACTIVATION = r"^(torch\.)?nn\.(SiLU|ReLU|ReLU6|LeakyReLU|Hardswish|Mish|GELU)\([0-9.]*\)$"
# The numbers that a stock block derives from its widths and reads when it runs.
Attribute = Literal["add", "c", "area", "num_heads", "head_dim", "all_head_dim", "key_dim", "scale"]
_LATER_KEYS = ("stride", "separable", "fused", "layers", "attributes")
_TASKS: dict[str, Task] = {"Segment": "segment", "Pose": "pose", "OBB": "obb"}  # by the head's name
NETWORKS: dict[Task, str] = {
    "detect": "DetectionModel",
    "segment": "SegmentationModel",
    "pose": "PoseModel",
    "obb": "OBBModel",
}
# Parts of YOLO26's heads that only its own loss reads. They are neither built nor stored.
TRAINING_ONLY = ("proto.semseg", "flow_model", "cv4_sigma", "one2one_cv4_sigma")
_STOCK = re.compile(r"yolo(v8|11|26)([nsmlx])(-p2)?")


class LayerTable(Section):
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
    """A table, and where the network differs from what the installed Ultralytics makes of that table."""

    table: LayerTable
    class_width: Annotated[int, Field(ge=1, le=4096)] | None = None  # None: what the class count gives
    linear: tuple[str, ...] = ()  # convolutions that lack the activation which the table gives them today
    stride: int = PAD_MULTIPLE  # an image's sides must be multiples of this
    separable: bool | None = None  # whether the class branch has depthwise convolutions; None: by the table
    fused: Literal["one-to-many", "one-to-one"] | None = None  # it has no norms, and only this head
    layers: dict[str, Layer] = Field(default_factory=dict)  # by name: other widths, activations or biases
    attributes: dict[str, dict[Attribute, _Number | StrictBool]] = Field(default_factory=dict)

    @property
    def is_rt_detr(self) -> bool:
        return self.table.head[-1][2] == "RTDETRDecoder"

    @property
    def task(self) -> Task:
        return task_of(self.table.head[-1][2])

    def boxes_only(self) -> "Blueprint":
        """Return the same network with a plain detection head."""
        if self.task == "detect":
            return self
        *neck, (sources, repeats, _, _) = self.table.head
        table = self.table.model_copy(update={"head": [*neck, (sources, repeats, "Detect", ["nc"])]})
        gone = re.compile(rf"model\.{len(self.table.backbone) + len(neck)}\.(?!(one2one_)?cv[23]|dfl)")
        layers = {name: layer for name, layer in self.layers.items() if not gone.match(name)}
        return self.model_copy(update={"table": table, "layers": layers})

    @property
    def is_trainable(self) -> bool:
        """Whether it has the one-to-many head, which our loss and NMS need."""
        return not self.is_rt_detr and self.fused != "one-to-one"

    @property
    def fits_first_format(self) -> bool:
        return not any(key in self.stored() for key in _LATER_KEYS) and all(
            layer in get_args(_FirstLayer) and not any(isinstance(argument, list) for argument in arguments)
            for _, _, layer, arguments in (*self.table.backbone, *self.table.head)
        )

    def stored(self) -> dict[str, Any]:
        """Return it as a spec holds it. Keys that format 1 lacks are left out where they say nothing."""
        usual = Blueprint(table=self.table)
        unused = {key for key in _LATER_KEYS if getattr(self, key) == getattr(usual, key)}
        return self.model_dump(mode="json", exclude=unused)


def task_of(head: str) -> Task:
    """Return the task of a head such as `Segment26`."""
    return _TASKS.get(head.removesuffix("26"), "detect")


def checked(data: Any, source: object) -> Blueprint:
    try:
        return Blueprint.model_validate(data)
    except ValidationError as error:
        found = str(error.errors()[0]["input"])[:80]
        raise UserError(
            f"{source}: the YOLO layer table holds {found!r}, which is not supported. "
            f"Only Ultralytics' stock layers are read. {OTHER_WAYS}"
        ) from None


def stock(name: str) -> Blueprint:
    """Return the network that Ultralytics ships under a name such as `yolo11n`."""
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
    """Return a newly initialised stock `DetectionModel`, or its subclass for the task."""
    table = blueprint.table.model_dump(mode="json", exclude_none=True)
    if table.get("scales") and not table.get("scale"):
        table["scale"] = next(iter(table["scales"]))
    # The class count sets the width of the class branch, so build for the count that gives this width.
    table["nc"] = blueprint.class_width or len(classes)
    arguments = table["head"][-1][3]
    if not blueprint.is_rt_detr:
        arguments[:] = ["nc"] if blueprint.task == "detect" else ["nc", *arguments[1:]]
    kind = "RTDETRDetectionModel" if blueprint.is_rt_detr else NETWORKS[blueprint.task]
    try:
        if blueprint.task == "pose":
            table["kpt_shape"] = arguments[1]
        network = getattr(ultralytics("nn.tasks"), kind)(table, verbose=False)
        _adjust(network, blueprint)
        if not blueprint.is_rt_detr:
            _set_class_count(network.model[-1], len(classes))
        if blueprint.layers or blueprint.attributes:  # Ultralytics has run only what the table gives
            with torch.no_grad():
                network.eval()(torch.zeros(1, 3, 256, 256))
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
    network.nc = table["nc"] = len(classes)
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 0.1  # as in the other families; at 0.03 the statistics lag a short training
    network.names = dict(enumerate(classes))
    return network.train()


def class_branches(head: Any) -> list[Any]:
    """Return one for each stride. YOLOv10 and YOLO26 have a second set for their one-to-one head."""
    return [*(head.cv3 or ()), *(getattr(head, "one2one_cv3", None) or ())]


def _adjust(network: Any, blueprint: Blueprint) -> None:
    head = network.model[-1]
    for name in TRAINING_ONLY:
        owner, _, part = name.rpartition(".")
        if hasattr(parent := getattr(head, owner, None) if owner else head, part):
            setattr(parent, part, None)
    if blueprint.separable is not None:
        kind = type("Head", (type(head),), {"legacy": not blueprint.separable})
        other = kind(head.nc, ch=[branch[0].conv.in_channels for branch in head.cv2])
        ultralytics("utils.torch_utils").initialize_weights(other)
        head.cv3 = other.cv3
    if blueprint.fused:
        if blueprint.fused == "one-to-one":
            head.end2end = True
        network.fuse(verbose=False)
        for name, parameter in network.named_parameters():
            parameter.requires_grad_(".dfl." not in name)
    for name in blueprint.linear:
        network.get_submodule(name).act = nn.Identity()
    for name, layer in blueprint.layers.items():
        network.set_submodule(name, layer.build(), strict=True)
    for name, values in blueprint.attributes.items():
        vars(network.get_submodule(name)).update(values)
    for number, (source, *_) in enumerate((*blueprint.table.backbone, *blueprint.table.head)):
        network.model[number].i, network.model[number].f = number, source  # a replaced layer lacks them


def _set_class_count(head: Any, count: int) -> None:
    for branch in class_branches(head):
        hidden = [part for part in branch[-2].modules() if isinstance(part, nn.Conv2d)][-1]
        branch[-1] = nn.Conv2d(hidden.out_channels, count, 1)
    head.nc, head.no = count, count + 4 * head.reg_max
    if head.cv2 is not None:
        head.bias_init()
