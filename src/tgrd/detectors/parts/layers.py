"""torch's own small layers as checked plain data: read from a pickled or a live one, and built again."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictFloat, StrictInt, model_validator
from torch import nn

from tgrd.config.section import Section
from tgrd.detectors.parts.pickles import fields

# Each constructor's arguments, which the layer keeps under the same names.
_ARGUMENTS: dict[str, tuple[str, ...]] = {
    "Conv2d": (
        "in_channels",
        "out_channels",
        "kernel_size",
        "stride",
        "padding",
        "dilation",
        "groups",
        "bias",
    ),
    "BatchNorm2d": ("num_features", "eps"),
    "MaxPool2d": ("kernel_size", "stride", "padding", "dilation", "ceil_mode"),
    "Upsample": ("scale_factor", "mode"),
    "ZeroPad2d": ("padding",),
    "LeakyReLU": ("negative_slope",),
} | dict.fromkeys(("Identity", "SiLU", "ReLU", "ReLU6", "Hardswish", "Mish", "GELU", "ELU"), ())
_Count = Annotated[StrictInt, Field(ge=0, le=8192)]
_Side = Annotated[StrictInt, Field(ge=0, le=32)]
_Fraction = Annotated[StrictFloat, Field(ge=0, le=8)]
_Value = StrictBool | _Count | _Fraction | list[_Side] | Literal["nearest", "bilinear"]


class Layer(Section):
    kind: str
    arguments: dict[str, _Value] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        if self.kind not in _ARGUMENTS or set(self.arguments) != set(_ARGUMENTS[self.kind]):
            raise ValueError("not a known layer")
        return self

    def build(self) -> nn.Module:
        return getattr(nn, self.kind)(**self.arguments)


def describe(module: Any) -> Layer | None:
    """Describe a layer as plain data, or return None if it is of a kind that no blueprint holds."""
    kind, known = type(module).__name__.replace("SyncBatchNorm", "BatchNorm2d"), fields(module)
    if kind not in _ARGUMENTS:
        return None
    known = known | {"bias": known.get("_parameters", {}).get("bias") is not None}
    values = {name: known[name] for name in _ARGUMENTS[kind]}
    return Layer(
        kind=kind,
        arguments={
            name: list(value) if isinstance(value, tuple) else value for name, value in values.items()
        },
    )
