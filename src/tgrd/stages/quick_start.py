"""Starting a stage without torch's compiler, whose import is over a third of the start-up.

torchvision and torch's optimisers import `torch._dynamo` only to tell it which of their functions not to
compile. A stand-in answers those calls, and gives way to the real module when anything else is asked of it.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_COMPILER = "torch._dynamo"
_UTILITIES = "torch._dynamo.utils"


def defer_compiler() -> None:
    """Call this before torchvision is imported, in a process that will not call `torch.compile`."""
    import torch

    if _COMPILER in sys.modules:
        return
    compiler = _StandIn(_COMPILER, disable=_not_compiled, graph_break=lambda *_, **__: None)
    utilities = _StandIn(
        _UTILITIES, is_compile_supported=lambda kind: _real(_UTILITIES).is_compile_supported(kind)
    )
    sys.modules.update({_COMPILER: compiler, _UTILITIES: utilities})
    vars(torch)["_dynamo"] = compiler


class _StandIn(ModuleType):
    def __init__(self, name: str, **answers: Callable[..., Any]) -> None:
        super().__init__(name)
        vars(self).update(answers, __file__=None)  # `inspect` asks every module for its file

    def __getattr__(self, name: str) -> Any:
        if (self.__name__, name) == (_UTILITIES, "__path__"):  # `from … import` asks whether it is a package
            raise AttributeError(name)
        return getattr(_real(self.__name__), name)


def _not_compiled(function: Any = None, *_: Any, **__: Any) -> Any:
    return _not_compiled if function is None else function


def _real(name: str) -> Any:
    if isinstance(sys.modules.get(_COMPILER), _StandIn):
        del sys.modules[_COMPILER], sys.modules[_UTILITIES], vars(sys.modules["torch"])["_dynamo"]
    return importlib.import_module(name)
