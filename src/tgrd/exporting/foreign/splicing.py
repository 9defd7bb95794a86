"""A finished ONNX graph inside a traced one: a placeholder while tracing, and its own nodes afterwards."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tgrd.common.errors import UserError
from tgrd.detectors.teachers.foreign import first_line
from tgrd.detectors.teachers.onnx_graph import open_session

_DOMAIN = "tgrd"


class Subgraph:
    """Call it with tensors, as a module. It gives the graph's first `count` outputs."""

    def __init__(self, graph: bytes, count: int) -> None:
        self.graph, self.count, self.session = graph, count, open_session(graph, "A network of this model")
        self.results: list[Tensor] = []  # of the last call, from which the trace learns types and ranks

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _Placeholder.apply(self, *inputs)


class _Placeholder(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, subgraph: Subgraph, *inputs: Tensor) -> tuple[Tensor, ...]:
        names = (entry.name for entry in subgraph.session.get_inputs())
        feed = {name: tensor.contiguous().numpy() for name, tensor in zip(names, inputs, strict=True)}
        subgraph.results = [
            torch.from_numpy(output) for output in subgraph.session.run(None, feed)[: subgraph.count]
        ]
        return tuple(subgraph.results)

    @staticmethod
    def symbolic(graph: Any, subgraph: Subgraph, *inputs: Any) -> Any:
        stored = torch.frombuffer(bytearray(subgraph.graph), dtype=torch.uint8)
        made = graph.op(f"{_DOMAIN}::Subgraph", *inputs, graph_t=stored, outputs=subgraph.count)
        for value, result in zip(made if subgraph.count > 1 else [made], subgraph.results, strict=True):
            value.setType(inputs[0].type().with_dtype(result.dtype).with_sizes([None] * result.ndim))
        return made


def spliced(model: Any) -> Any:
    """Return the traced model with each placeholder replaced, at the newest opset that any part has."""
    import onnx.inliner

    stored = [node.attribute[0].t.raw_data for node in model.graph.node if node.domain == _DOMAIN]
    if not stored:
        return model
    parts = [onnx.inliner.inline_local_functions(onnx.load_from_string(graph)) for graph in stored]
    opset = max(map(_opset_of, [model, *parts]))
    model, *parts = (_converted(graph, opset) for graph in [model, *parts])
    domains = {entry.domain: entry.version for graph in [*parts, model] for entry in graph.opset_import}
    nodes, waiting = [], iter(enumerate(parts))
    for node in model.graph.node:
        if node.domain != _DOMAIN:
            nodes.append(node)
            continue
        number, part = next(waiting)
        graph = onnx.compose.add_prefix_graph(part.graph, f"network{number}/", inplace=True)
        weights = {weight.name for weight in graph.initializer}  # old graphs list these as inputs too
        inputs = [entry.name for entry in graph.input if entry.name not in weights]
        outputs = [entry.name for entry in graph.output]
        nodes += [*_links(node.input, inputs), *graph.node, *_links(outputs[: len(node.output)], node.output)]
        model.graph.initializer.extend(graph.initializer)
    kept = onnx.helper.make_graph(
        nodes, model.graph.name, model.graph.input, model.graph.output, model.graph.initializer
    )
    imports = [onnx.helper.make_opsetid(*entry) for entry in domains.items() if entry[0] != _DOMAIN]
    version = max(graph.ir_version for graph in [model, *parts])
    version = max(version, onnx.helper.find_min_ir_version_for(imports, ignore_unknown=True))
    return onnx.helper.make_model(
        kept, opset_imports=imports, ir_version=version, producer_name=model.producer_name
    )


def _links(sources: Sequence[str], targets: Sequence[str]) -> list[Any]:
    import onnx

    return [
        onnx.helper.make_node("Identity", [source], [target])
        for source, target in zip(sources, targets, strict=True)
    ]


def _opset_of(model: Any) -> int:
    return max(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))


def _converted(model: Any, opset: int) -> Any:
    import onnx.version_converter

    try:
        return model if _opset_of(model) == opset else onnx.version_converter.convert_version(model, opset)
    except Exception as error:  # onnx's errors have no common class
        raise UserError(
            f"A graph of opset {_opset_of(model)} cannot be joined with one of opset {opset} "
            f"({first_line(error)}). Export the ONNX models again with opset 18."
        ) from None
