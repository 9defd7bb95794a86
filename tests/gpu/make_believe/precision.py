"""Computing as a GPU would: with CUDA's lists for autocast, and with cuDNN's TF32."""

import re
from pathlib import Path

import torch

from tests.gpu.make_believe.hardware import tensors_in

_HEADER = (Path(torch.__file__).parent / "include/ATen/autocast_mode.h").read_text()
_CASTABLE = torch.float16, torch.bfloat16, torch.float32


def _listed(macro):
    """Read one of autocast's lists of operators from the header that torch itself was compiled with."""
    body = re.search(rf"#define AT_FORALL_{macro}\(_\)(.*?)\n\n", _HEADER, re.DOTALL)[1]
    return set(re.findall(r"_\((\w+)", body))


# The added names are Python's for listed operators, and torchvision's own.
_IN_HALF = _listed("LOWER_PRECISION_FP") | {"__matmul__", "__rmatmul__"}
_IN_FP32 = _listed("FP32") | _listed("FP32_SET_OPT_DTYPE")
_IN_FP32 |= {"__pow__", "__rpow__", "square", "__rdiv__", "interpolate", "cross_entropy", "norm"}
_IN_FP32 |= {"nms", "roi_align"}
_IN_WIDEST = _listed("PROMOTE")


def compute(function, call, gpu):
    if torch.is_autocast_enabled(gpu.kind) and "out" not in call.kwargs:
        if call.name in _IN_HALF:  # tensor cores round their inputs, and add up in fp32
            half = torch.get_autocast_dtype(gpu.kind)
            return _with_cast(function, call, lambda tensor: tensor.to(half).float()).to(half)
        has_fp32 = any(tensor.dtype == torch.float32 for tensor in call.tensors)
        if call.name in _IN_FP32 or (call.name in _IN_WIDEST and has_fp32):
            return _with_cast(function, call, torch.Tensor.float)
    if call.name == "conv2d" and gpu.generation >= 8 and torch.backends.cudnn.allow_tf32:
        maps, weight, *rest = call.args
        if maps.dtype == weight.dtype == torch.float32 and weight.shape[1] > 1:  # not a depthwise one
            return function(_as_tf32(maps), _as_tf32(weight), *rest, **call.kwargs)
    return function(*call.args, **call.kwargs)


def _with_cast(function, call, change):
    def cast(value):
        if isinstance(value, list | tuple) and tensors_in(value):
            return [cast(item) for item in value]
        return change(value) if isinstance(value, torch.Tensor) and value.dtype in _CASTABLE else value

    return function(*map(cast, call.args), **{name: cast(value) for name, value in call.kwargs.items()})


def _as_tf32(tensor):
    """Round away the last 13 of the mantissa's 23 bits. The gradient passes unchanged."""
    plain = tensor.detach()
    rounded = ((plain.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)
    return tensor + (rounded - plain)
