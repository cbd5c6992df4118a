"""Settings that take ImageNet's ResNet-18 or a tensor machine for granted, without choosing either."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

_TENSOR_MACHINE = (
    *("decomposition", "rank", "C", "shape", "solver", "probability", "n_init", "max_iter", "tol", "n_folds"),
    *("learning_rate", "batch_size"),
)
_RESNET_MODULE = re.compile(r"conv1|bn1|act1|maxpool|global_pool(\..+)?|fc|layer[1-4]\.[01](\..+)?")


def spelled_out(given: Mapping[str, Any], tensors: Collection[str]) -> Iterator[tuple[list[str], str]]:
    """Yield the overrides that old words stand for, each with the reason.

    Args:
        given: the value of each dotted key that the words set.
        tensors: the names in the file of weights that they give, if any.
    """
    if not given.keys() & {"backbone", "backbone.name", "backbone.file"}:
        layers = [key for key in ("backbone.layer", "backbone.freeze") if key in given]
        layers = [key for key in layers if _RESNET_MODULE.fullmatch(str(given[key]))]
        if "layer4.1.conv2.weight" in tensors and "layer1.2.conv1.weight" not in tensors:
            yield ["backbone=resnet18"], f"{given['backbone.weights']} holds the weights of ResNet-18"
        elif layers and not tensors:
            yield ["backbone=resnet18"], f"{layers[0]}={given[layers[0]]} names a part of ResNet-18"
    keys = [f"classifier.{key}" for key in _TENSOR_MACHINE if f"classifier.{key}" in given]
    if keys and "classifier" not in given and given.get("recipe", "default") == "default":
        yield ["classifier=map_stm", "fusion=features"], f"{keys[0]} is a setting of a tensor machine"
