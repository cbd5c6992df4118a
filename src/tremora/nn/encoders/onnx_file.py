"""An encoder in ONNX's format, run by ONNX Runtime."""

from collections.abc import Iterator
from typing import Any

import torch

from tremora.errors import import_extra
from tremora.nn.encoders.base import PENULTIMATE, Encoder, Run

_STANDARD = ("", "ai.onnx", "ai.onnx.ml")
_DENSE = ("Gemm", "MatMul")
_AFTER_DENSE = ("Add", "Cast", "Identity", "LogSoftmax", "Reshape", "Sigmoid", "Softmax")


class OnnxEncoder(Encoder):
    def _input_shape(self) -> list[int | None]:
        onnx, model = import_extra("onnx", "onnx"), self._model()
        own = {(function.domain, function.name) for function in model.functions}
        for part in _messages(model):
            if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
                raise self._refused("keeps weights outside itself")
            if isinstance(part, onnx.NodeProto) and part.domain not in _STANDARD:  # noqa: SIM102
                if (part.domain, part.op_type) not in own:
                    raise self._refused(f"has the operator {part.domain[:40]}.{part.op_type[:40]}")
        said = [entry for entry in model.metadata_props if entry.key.lower().endswith(("author", "license"))]
        self.about = " ".join(f"{entry.key[:40]}: {entry.value[:200]}." for entry in said[:4])
        inputs = _inputs(model.graph)
        if len(inputs) != 1:
            raise self._wrong_input(f"{len(inputs)} inputs")
        tensor = inputs[0].type.tensor_type
        if tensor.elem_type != onnx.TensorProto.FLOAT:
            raise self._wrong_input(onnx.TensorProto.DataType.Name(tensor.elem_type).lower())
        return [axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim]

    def _started(self) -> Run:
        runtime, model = import_extra("onnxruntime", "onnx"), self._model()
        output, feed = self._output_name(model.graph), _inputs(model.graph)[0].name
        del model.graph.output[:], model.metadata_props[:]  # the metadata can hold settings of the runtime
        model.graph.output.add(name=output)
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        options.add_session_config_entry("session.load_model_format", "ONNX")  # as it was checked
        session = runtime.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
        )
        return lambda x: session.run([output], {feed: x})[0]

    def _model(self) -> Any:
        model = import_extra("onnx", "onnx").ModelProto.FromString(self.content)
        model.DiscardUnknownFields()  # a newer runtime could act on what was not checked
        if not model.graph.output:
            raise ValueError("it holds no graph")
        return model

    def _output_name(self, graph: Any) -> str:
        makers, output = {name: node for node in graph.node for name in node.output}, graph.output[0].name
        if self.layer != PENULTIMATE:
            return output if self.layer is None else self._named(makers)
        name = output
        while (node := makers.pop(name, None)) and node.op_type in _AFTER_DENSE:
            name = next((given for given in node.input if given in makers), "")
        return node.input[0] if node and node.op_type in _DENSE and node.input[0] in makers else output


def _inputs(graph: Any) -> list[Any]:
    weights = {tensor.name for tensor in graph.initializer}
    return [given for given in graph.input if given.name not in weights]


def _messages(message: Any) -> Iterator[Any]:
    """Yield a protobuf message and all within it: tensors also hide in attributes, branches and functions."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for part in [value] if hasattr(value, "ListFields") else value:
                yield from _messages(part)
