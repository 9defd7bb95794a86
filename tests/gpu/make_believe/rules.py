"""What a GPU refuses. Each rule looks at a call that involves the GPU, and returns its objection or None."""

import re
import traceback
from dataclasses import dataclass

import torch

from tests.gpu.make_believe.hardware import CPU, place_of, tensors_in

# These read only the shape of their other tensors, or copy from them. The result is where the first is.
FOLLOW_THE_FIRST = {"view_as", "expand_as", "reshape_as", "copy_", "tensor_split"}
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_ANY_DEVICES = FOLLOW_THE_FIRST | {"is_same_size", "result_type", "backward", "grad", "_foreach_copy_"}
_ANY_DEVICES |= {"_has_compatible_shallow_copy_type", "_make_subclass", "__deepcopy__"}
_TAKES_NO_CPU_SCALAR = re.compile(
    r"cat|concat|[hv]?stack|_fused_.*|_amp_.*|equal|index_(copy|add)_?|scatter.*|gather"
)
_IN_PLACE = re.compile(r"[^_].*_|__i(add|sub|mul|truediv|and|or)__")
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "einsum", "conv2d"}


@dataclass
class Call:
    name: str
    args: tuple
    kwargs: dict
    tensors: list  # all that are among the arguments


def one_device(call):
    if call.name in _ANY_DEVICES or call.name.startswith("new_") or "device" in call.kwargs:
        return None
    tensors = _indexed(call) if call.name in INDEXING else _operands(call)
    if len({place_of(tensor) for tensor in tensors}) > 1:
        found = ", ".join(f"{place_of(tensor) or CPU}{list(tensor.shape)}" for tensor in tensors[:6])
        return f"expected all tensors to be on the same device, but found {found}"


def _operands(call):
    """A scalar on the CPU may join most operations, unless it is written to."""
    if _TAKES_NO_CPU_SCALAR.fullmatch(call.name):
        return call.tensors
    written = call.tensors[:1] if _IN_PLACE.fullmatch(call.name) else []
    return written + [tensor for tensor in call.tensors if tensor.dim() or place_of(tensor)]


def _indexed(call):
    """Indices may be on the CPU, and so may the values that are copied into a plain slice."""
    target, index, *values = call.args
    parts = index if isinstance(index, tuple) else (index,)
    arrays = [part for part in parts if isinstance(part, list) or getattr(part, "ndim", 0)]
    scattered = [tensor for tensor in tensors_in(values) if arrays and tensor.dim()]
    return [target, *filter(place_of, tensors_in(arrays)), *scattered]


def no_numpy(call):
    if call.name in ("numpy", "__array__") and not call.kwargs.get("force"):
        return "a tensor on the GPU cannot become a NumPy array"


def no_pickling(call):
    """This is allowed, but a tensor that is sent to another process opens a context on the sender's GPU."""
    if call.name not in ("__reduce_ex__", "untyped_storage"):
        return None
    callers = "".join(traceback.format_stack(limit=12))
    is_pickling = call.name == "__reduce_ex__" or "in __reduce_ex__" in callers
    if is_pickling and "torch/serialization" not in callers:
        return "a tensor is pickled on the GPU, and would be loaded there"


def no_cpu_generator(call):
    if call.kwargs.get("generator") is not None:
        return "the generator is the CPU's"


def no_cpu_kernel(call):
    if call.name.startswith(("mkldnn", "_convolution_pointwise", "pin_memory")):
        return "it takes only tensors on the CPU"


def no_integer_product(call):
    if call.name in _PRODUCTS and not call.tensors[0].is_floating_point():
        return f"it is not implemented for {call.tensors[0].dtype}"


def fused_lists_match(call):
    """A fused optimiser walks through a weight, its gradient and its state as flat memory."""
    if not call.name.startswith("_fused_"):
        return None
    lists = [argument for argument in call.args[:4] if isinstance(argument, list) and argument]
    if any(len(set(map(_layout, together))) > 1 for together in zip(*lists, strict=True)):
        return "weights, gradients and states must have the same dtype and layout"


def _layout(tensor):
    strides = [stride for stride, size in zip(tensor.stride(), tensor.shape, strict=True) if size > 1]
    return tensor.dtype, *strides


def safe_under_autocast(call):
    if call.name == "binary_cross_entropy" and torch.is_autocast_enabled("cuda"):
        return "it is unsafe to autocast"


RULES = (
    one_device,
    no_numpy,
    no_pickling,
    no_cpu_generator,
    no_cpu_kernel,
    no_integer_product,
    fused_lists_match,
    safe_under_autocast,
)
