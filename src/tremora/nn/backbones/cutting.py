"""Ending a network at one of its modules, so that what lies beyond costs neither time nor space."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class _Reached(Exception):
    """Carries a module's output out of the forward pass around it."""


def traced(whole: nn.Module, layer: str) -> tuple[nn.Module, list[str]]:
    """Return the graph of a timm network up to `layer`, and the names of its steps in order."""
    from timm.models import create_feature_extractor

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about dropout nodes that only the training graph has
        body: Any = create_feature_extractor(whole, {layer: "map"})
    return body, [str(node.target) for node in body.graph.nodes if node.op in ("call_module", "get_attr")]


def stopped(whole: nn.Module, layer: str | None, example: Tensor) -> list[str]:
    """Make `whole` stop after `layer`, in place, and return the names of its steps in order.

    This serves networks whose code cannot be traced. Call the network through `output` from then on.
    """
    steps: list[str] = []
    hooks = [
        module.register_forward_pre_hook(lambda *_, name=name: steps.append(name))
        for name, module in whole.named_modules()
        if not any(module.children())
    ]
    if layer is not None:
        last = whole.get_submodule(layer)
        while isinstance(last, nn.ModuleList):  # a list is never called itself
            last = last[-1]
        last.register_forward_hook(_stop)
    try:
        with torch.no_grad(), _Uses(whole, steps.append):
            output(whole, example)
    finally:
        for hook in hooks:
            hook.remove()
    if layer is not None:
        for name in dict(whole.named_parameters()).keys() - set(steps):
            owner, _, attribute = name.rpartition(".")
            setattr(whole.get_submodule(owner), attribute, None)
    return list(dict.fromkeys(steps))


def output(body: nn.Module, x: Tensor) -> Tensor:
    """Run a network that was cut either way. Of several outputs the first is the feature map."""
    try:
        result = body(x)
    except _Reached as reached:
        (result,) = reached.args
    while not isinstance(result, Tensor):
        result = next(iter(result.values() if isinstance(result, dict) else result))
    return result


def _stop(module: nn.Module, given: Any, result: Any) -> None:
    raise _Reached(result)


class _Uses(TorchFunctionMode):
    """Reports each parameter that an operation takes. One can be used without a call of its module."""

    def __init__(self, module: nn.Module, report: Callable[[str], None]) -> None:
        super().__init__()
        self.names, self.report = {id(p): name for name, p in module.named_parameters()}, report

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for argument in (*args, *(kwargs or {}).values()):
            for value in argument if isinstance(argument, list | tuple) else (argument,):
                if id(value) in self.names:
                    self.report(self.names[id(value)])
        return func(*args, **(kwargs or {}))
