"""An encoder in TensorFlow Lite's format, run by LiteRT."""

from types import ModuleType
from typing import Any

import numpy as np
import torch

from tremora.errors import import_extra
from tremora.nn.encoders.base import PENULTIMATE, Encoder, Run

MAGIC = b"TFL3"
"""The fifth to eighth bytes of such a file."""

_FOREIGN = ("CUSTOM", "DELEGATE", "STABLEHLO_CUSTOM_CALL")
_AFTER_DENSE = ("ADD", "DEQUANTIZE", "LOGISTIC", "LOG_SOFTMAX", "RESHAPE", "SOFTMAX")


class TFLiteEncoder(Encoder):
    def _input_shape(self) -> list[int | None]:
        graph = self._checked(self.content).Subgraphs(0)
        if graph.InputsLength() != 1:
            raise self._wrong_input(f"{graph.InputsLength()} inputs")
        tensor = graph.Tensors(graph.Inputs(0))
        if tensor.Type() != _schema().TensorType.FLOAT32:
            raise self._wrong_input(_names(_schema().TensorType)[tensor.Type()].lower())
        shape = tensor.ShapeSignatureAsNumpy() if tensor.ShapeSignatureLength() else tensor.ShapeAsNumpy()
        return [int(size) if size > 0 else None for size in np.atleast_1d(shape)]

    def _started(self) -> Run:
        content = bytearray(self.content)
        model = _schema().Model.GetRootAs(content)
        # The runtime keeps the graph's outputs alone, so the layer is made the first of them.
        model.Subgraphs(0).OutputsAsNumpy()[0] = output = self._output_number(model)
        self._checked(cut := bytes(content))  # the parts of a file may overlap, so that one change is two
        runtime = import_extra("ai_edge_litert.interpreter", "tflite")
        interpreter = runtime.Interpreter(model_content=cut, num_threads=torch.get_num_threads())
        feed, shape = model.Subgraphs(0).Inputs(0), None

        def run(x: np.ndarray) -> np.ndarray:
            nonlocal shape
            if x.shape != shape:
                interpreter.resize_tensor_input(feed, shape := x.shape)
                interpreter.allocate_tensors()
            interpreter.set_tensor(feed, x)
            interpreter.invoke()
            return interpreter.get_tensor(output)

        return run

    def _checked(self, content: bytes) -> Any:
        model = _schema().Model.GetRootAs(content)
        if model.ExternalBuffersLength() or model.ExternalBufferGroupsLength():
            raise self._refused("keeps weights outside itself")
        for k, name in enumerate(_operators(model)):
            if name in _FOREIGN:
                own = (model.OperatorCodes(k).CustomCode() or name.encode()).decode(errors="replace")
                raise self._refused(f"has the operator {own[:40]}")
        return model

    def _output_number(self, model: Any) -> int:
        graph, operators = model.Subgraphs(0), _operators(model)
        nodes = map(graph.Operators, range(graph.OperatorsLength()))
        makers = {node.Outputs(k): node for node in nodes for k in range(node.OutputsLength())}
        number = output = graph.Outputs(0)
        if self.layer != PENULTIMATE:
            layers = {(graph.Tensors(k).Name() or b"").decode(errors="replace"): k for k in makers}
            return output if self.layer is None else layers[self._named(layers)]
        while (node := makers.pop(number, None)) and operators[node.OpcodeIndex()] in _AFTER_DENSE:
            number = node.Inputs(0)
        dense = node and operators[node.OpcodeIndex()] == "FULLY_CONNECTED" and node.Inputs(0) in makers
        return node.Inputs(0) if node and dense else output


def _schema() -> ModuleType:
    return import_extra("ai_edge_litert.schema_py_generated", "tflite")


def _names(enumeration: type) -> dict[int, str]:
    return {number: name for name, number in vars(enumeration).items() if name.isupper()}


def _operators(model: Any) -> list[str]:
    """Return the name of each kind of operator in a model. Older files have its number in another field."""
    codes, names = (
        map(model.OperatorCodes, range(model.OperatorCodesLength())),
        _names(_schema().BuiltinOperator),
    )
    return [names[max(code.BuiltinCode(), code.DeprecatedBuiltinCode())] for code in codes]
