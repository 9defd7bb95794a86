"""Reading a `torch.save` file as plain data. No class that the file names is imported or called."""

import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tgrd.common.errors import UserError

# What the trainers of Ultralytics and torchvision store beside tensors. Each is read as a `Record`.
_EXPECTED = re.compile(
    r"(ultralytics|torch\.nn\.modules|torchvision\.transforms|pathlib|numpy)\.[\w.]+"
    r"|argparse\.Namespace|builtins\.getattr"
)
_REFUSED = re.compile(r"GLOBAL (\S+)")


class Record:
    """Stands in for a pickled object: it has that object's class name and attributes, and no behaviour."""

    def __init__(self, *arguments: Any) -> None:
        self.fields: dict[str, Any] = {}

    def __setstate__(self, state: Any) -> None:
        self.fields = state if isinstance(state, dict) else {}


def read_pickle(path: Path) -> Any:
    """The file's tensors, containers and numbers, on the CPU."""
    require_file(path)
    try:
        named = ["argparse.Namespace"]
        if zipfile.is_zipfile(path):
            _refuse_torchscript(path)
            named = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        for name in sorted(named):
            if not _EXPECTED.fullmatch(name):
                raise _foreign(path, name)
        stand_ins: list[Any] = [(type(name.rpartition(".")[2], (Record,), {}), name) for name in named]
        with torch.serialization.safe_globals(stand_ins), warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            return torch.load(file, map_location="cpu", weights_only=True)
    except (UserError, PermissionError):
        raise
    except Exception as error:  # a damaged pickle can raise anything
        if isinstance(error, pickle.UnpicklingError) and (refused := _REFUSED.search(str(error))):
            raise _foreign(path, refused[1]) from None
        raise UserError(
            f"{path} is damaged, or is not a model. Give a tgrd .safetensors file, an Ultralytics .pt "
            "or a torchvision checkpoint."
        ) from None


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise UserError(f"The model {path} {problem}. Give the path of a model file; nothing is downloaded.")


def fields(pickled: Any) -> dict[str, Any]:
    """An object's attributes. It is a real object only if this process has marked its class as safe."""
    return getattr(pickled, "fields", {}) if isinstance(pickled, Record) else getattr(pickled, "__dict__", {})


def submodules(module: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """As `Module.named_modules`, with shared modules repeated."""
    yield prefix, module
    for name, child in fields(module).get("_modules", {}).items():
        if child is not None:
            yield from submodules(child, f"{prefix}.{name}".lstrip("."))


def tensors(module: Any) -> dict[str, Tensor]:
    """As `Module.state_dict`."""
    return {
        f"{prefix}.{name}".lstrip("."): tensor.detach()
        for prefix, part in submodules(module)
        for kind in ("_parameters", "_buffers")
        for name, tensor in fields(part).get(kind, {}).items()
        if isinstance(tensor, Tensor)
    }


def _refuse_torchscript(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if any(name.endswith("/constants.pkl") for name in archive.namelist()):
            raise UserError(f"{path} is a TorchScript program. Give the checkpoint that it was made from.")


def _foreign(path: Path, name: str) -> UserError:
    cure = "If you trust the file, load it yourself and save only the weights, `model.state_dict()`."
    if name.startswith("models."):
        cure = "It looks like a model of the YOLOv5 or YOLOv7 repository; train one with Ultralytics 8."
    return UserError(f"{path} names the class {name!r}, and loading that could run code. {cure}")
