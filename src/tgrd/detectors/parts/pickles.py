"""Reading a `torch.save` file as plain data. No class that the file names is imported or called."""

import pickle
import pickletools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tgrd.common.errors import UserError

# What Ultralytics, YOLOv5, torchvision and MMDetection store beside tensors. None of it is imported.
_EXPECTED = re.compile(
    r"(ultralytics|(yolov5\.)?(models|utils)|torch\.nn|torch\._C\._nn|torchvision\.transforms|thop"
    r"|mmengine|mmcv|mmdet|omegaconf|typing|pathlib|numpy|datetime)\.[\w.]+"
    r"|builtins\.(getattr|object|bool|int|float|str|bytes|list|tuple|dict|frozenset|range|slice)"
    r"|argparse\.Namespace|types\.SimpleNamespace|collections\.defaultdict|dill\._dill\._load_type"
)
_REFUSED = re.compile(r"GLOBAL (\S+)")
_MODELS = (
    "Give a tgrd .safetensors file, a YOLO's .pt, an ONNX file, or a torchvision or MMDetection checkpoint."
)
# What people get in place of a model, by its first bytes.
_IMPOSTORS = {
    rb"version https://git-lfs\.github\.com/spec": "a Git LFS pointer. Run `git lfs pull` in its repository",
    rb"(?i)\s*<(!doctype html|html)": "a web page. Download the raw file that the page is about",
    rb"outs:\s+- ": "a DVC pointer. Run `dvc pull`, and give the file that it names",
}
OTHER_WAYS = (
    "To let it teach, export it to ONNX with its own library, or give its predictions as COCO results."
)


class Record:
    """Stands in for a pickled object: it has that object's class name and attributes, and no behaviour."""

    def __init__(self, *arguments: Any) -> None:
        self.fields: dict[str, Any] = {}

    def __setstate__(self, state: Any) -> None:
        self.fields = state if isinstance(state, dict) else {}


def read_pickle(path: Path) -> Any:
    """Return the file's tensors, containers and numbers, on the CPU."""
    require_file(path)
    try:
        if zipfile.is_zipfile(path):
            _require_checkpoint(path)
            named = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        else:
            named = _expected_in_old_format(path)
        for name in sorted(named):
            if not _EXPECTED.fullmatch(name):
                raise _foreign(path, name, named)
        stand_ins: list[Any] = [(_stand_in(name), name) for name in named] + [Record]
        with torch.serialization.safe_globals(stand_ins), warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            return torch.load(file, map_location="cpu", weights_only=True)
    except (UserError, PermissionError):
        raise
    except Exception as error:  # a damaged pickle can raise anything
        if isinstance(error, pickle.UnpicklingError) and (refused := _REFUSED.search(str(error))):
            raise _foreign(path, refused[1], []) from None
        if path.suffix.lower() == ".onnx":
            raise UserError(
                f"{path} is named as an ONNX file, which can teach but holds no weights to train. Give the "
                "checkpoint that it was exported from."
            ) from None
        raise UserError(f"{path} is damaged, or is not a model. {_MODELS}") from None


def _expected_in_old_format(path: Path) -> list[str]:
    """List the expected classes that a file of torch's first format names, as MMDetection's zoo has it."""
    named = set()
    with path.open("rb") as file:
        for _ in range(4):  # a magic number, a version and the system's sizes come before the content
            named |= {name for opcode, name, _ in pickletools.genops(file) if opcode.name == "GLOBAL"}
    dotted = (str(name).replace(" ", ".").replace("__builtin__.", "builtins.") for name in named)
    return list(filter(_EXPECTED.fullmatch, dotted))


def _stand_in(name: str) -> Any:
    if name == "collections.defaultdict":  # the pickle goes on to fill it
        return lambda *factory: {}
    if name == "mmengine.config.config.ConfigDict":
        return lambda entries=(): dict(entries)
    if name == "dill._dill._load_type":  # dill names built-in types by a call
        return lambda kind: set if kind in ("set", "SetType") else Record
    return type(name.rpartition(".")[2], (Record,), {})


def require_file(path: Path, cure: str = "Give the path of a model file; nothing is downloaded.") -> None:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise UserError(f"The model {path} {problem}. {cure}")
    refuse_impostor(path)


def refuse_impostor(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(256)
    for pattern, what in _IMPOSTORS.items():
        if re.match(pattern, start):
            raise UserError(f"{path} is not the model itself but {what}.")


def fields(pickled: Any) -> dict[str, Any]:
    """Return an object's attributes.

    It is a real object only if this process has marked its class as safe.
    """
    return getattr(pickled, "fields", {}) if isinstance(pickled, Record) else getattr(pickled, "__dict__", {})


def plain(pickled: Any) -> Any:
    """Settings as dicts, lists and numbers, where they were kept in a namespace or in OmegaConf's nodes."""
    known = fields(pickled)
    content = known.get("_content", known.get("_val", known or pickled))
    if isinstance(content, dict):
        return {key: plain(value) for key, value in content.items()}
    return [plain(value) for value in content] if isinstance(content, list | tuple) else content


def submodules(module: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """List a pickled module's parts as `Module.named_modules` would, with shared modules repeated."""
    yield prefix, module
    for name, child in fields(module).get("_modules", {}).items():
        if child is not None:
            yield from submodules(child, f"{prefix}.{name}".lstrip("."))


def tensors(module: Any) -> dict[str, Tensor]:
    """Return a pickled module's tensors as `Module.state_dict` would."""
    return {
        f"{prefix}.{name}".lstrip("."): tensor.detach()
        for prefix, part in submodules(module)
        for kind in ("_parameters", "_buffers")
        for name, tensor in fields(part).get(kind, {}).items()
        if isinstance(tensor, Tensor) and name not in ("total_ops", "total_params")  # left by counting FLOPs
    }


def _require_checkpoint(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("/constants.pkl") for name in names):
        raise UserError(f"{path} is a TorchScript program. Give the checkpoint that it was made from.")
    if not any(name.endswith("/data.pkl") for name in names):
        raise UserError(f"{path} is a zip archive, not a model. If it holds one, unpack it. {_MODELS}")


def _foreign(path: Path, name: str, named: list[str]) -> UserError:
    cure = OTHER_WAYS
    if not any(other.startswith(("ultralytics.", "models.", "yolov5.")) for other in [name, *named]):
        cure = f"If it is a torchvision detector that you trust, save its `model.state_dict()`. {cure}"
    return UserError(f"{path} names the class {name!r}, and loading that could run code. {cure}")
