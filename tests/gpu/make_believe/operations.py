"""Every call of torch passes through here: it is checked, computed on the CPU, and its result is placed."""

import torch
from torch import Tensor

from tests.gpu.make_believe.hardware import CPU, place_of, tensors_in
from tests.gpu.make_believe.precision import compute
from tests.gpu.make_believe.rules import FOLLOW_THE_FIRST, INDEXING, RULES, Call

_SAME_ANYWHERE = {"dim", "size", "numel", "stride", "is_floating_point", "__len__", "__hash__", "_parse_to"}


class Operations(torch.overrides.TorchFunctionMode):
    """Within this class's methods torch is its plain self, and every tensor is on the CPU."""

    def __init__(self, machine):
        super().__init__()
        self._machine = machine

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", "").removesuffix(".default"), dict(kwargs or {})
        if name in _SAME_ANYWHERE:
            return function(*args, **kwargs)
        if name == "__get__":
            return self._get(function, *args)
        if name == "__set__":
            return self._set(function, *args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if name == "pin_memory" and not place_of(args[0]):
            return args[0].clone()
        return self._run(function, Call(name, args, kwargs, tensors_in([*args, *kwargs.values()])))

    def _get(self, getter, tensor):
        attribute, place = getattr(getter.__self__, "__name__", ""), place_of(tensor)
        if place and attribute == "device":
            return place
        if place and attribute in ("is_cpu", "is_cuda", "is_mps"):
            return attribute == f"is_{place.type}"
        return self._machine.put(getter(tensor), place)  # such as its gradient

    def _set(self, setter, tensor, value):
        is_gradient = getattr(setter.__self__, "__name__", "") == "grad" and value is not None
        if is_gradient and place_of(value) != place_of(tensor):
            self._machine.refuse("a gradient must be on its tensor's device")
        return setter(tensor, value)

    def _move(self, name, tensor, *args, copy=False, memory_format=torch.preserve_format, **kwargs):
        """The arguments of `Tensor.to` come in several orders, so each is known by its type."""
        target = place_of(tensor) if name in ("to", "type_as") else self._machine.resolve(name)
        dtype = tensor.dtype
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, Tensor):
                target, dtype = place_of(argument), argument.dtype
            elif isinstance(argument, torch.dtype):
                dtype = argument
            elif str(argument) == "meta":
                return tensor.to("meta")
            elif argument is not None and not isinstance(argument, bool):
                target = self._machine.resolve(argument)
        moved = tensor.to(dtype, copy=copy or target != place_of(tensor), memory_format=memory_format)
        return self._machine.put(moved, target)

    def _run(self, function, call):
        source = next(filter(None, map(place_of, call.tensors)), None)
        target = self._target(call, source)
        if not (source or target):
            return function(*call.args, **call.kwargs)
        self._machine.open_context(source or target)
        self._machine.calls[call.name] += 1
        for rule in RULES:
            if objection := rule(call):
                self._machine.refuse(f"{call.name}: {objection}")
        if target and call.kwargs.get("device") is not None:
            call.kwargs["device"] = CPU
        result = compute(function, call, self._machine.gpu)
        if call.name == "as_tensor" and target != source:
            result = result.clone()  # or it would share its memory with the original
        given = set(map(id, call.tensors))
        self._machine.put([tensor for tensor in tensors_in(result) if id(tensor) not in given], target)
        return result

    def _target(self, call, source):
        """Return the GPU on which the result will be, or None for the CPU."""
        if call.kwargs.get("device") is not None:
            return self._machine.resolve(call.kwargs["device"])
        if call.name in ("tensor", "as_tensor") and not (call.args and isinstance(call.args[0], Tensor)):
            call.tensors = []  # the items of a list are read as numbers, wherever they are
            return None
        if call.name in FOLLOW_THE_FIRST or call.name in INDEXING or call.name.startswith("new_"):
            return place_of(call.args[0])
        return source
