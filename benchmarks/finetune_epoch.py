"""An epoch of `finetune` is at least 8× as fast as the usual way at 224², and faster at equal image size.

Loading and rendering take under 15% of it. Both sides use every core. Accuracy: studies/image_size.py.
"""

import copy
import tempfile
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
import usual_way
from harness import Result, best_of, main

from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data.simulate import simulate_catalog
from tremora.data.traces import TraceBatches
from tremora.model.network_member import NetworkMember
from tremora.nn.devices import choose_precision
from tremora.nn.finetuning import FineTuning
from tremora.nn.network import Network
from tremora.nn.trainer import fit

EPOCHS = 4


def run() -> list[Result]:
    call = Invocation("finetune", overrides=["backbone.weights=random", "trainer=cpu"])
    with tempfile.TemporaryDirectory() as folder:
        inputs, recipe = open_training(call, simulate_catalog(folder, 16, sampling_rate=75.0))
        member = NetworkMember(recipe.members["main"], 6)
        store = member._store(inputs.event_set)
    y = np.unique(inputs.event_set.labels, return_inverse=True)[1]
    trainer, settings, features = call.run().trainer, member.settings, member.features
    batches = TraceBatches(store, y, trainer.batch_size, trainer.traces_per_event)
    network = Network(features.maps(store.n_samples), member._blank_head())
    module = FineTuning(
        network, batches, settings.loss, settings.augment, replace(trainer, max_epochs=EPOCHS)
    )

    def feeding() -> None:
        for step in range(len(batches)):
            module.images(batches[step])

    def usual(size: int) -> Callable[[], None]:
        maps, head = usual_way.Maps(features.backbone, features.pooling), copy.deepcopy(network.head)
        loader = usual_way.Images(store, y, size, trainer.traces_per_event).loader(trainer.batch_size, True)
        optimizer = torch.optim.Adam(
            [p for m in (maps, head) for p in m.parameters() if p.requires_grad], 1e-4
        )
        return lambda: usual_way.epoch(maps, head, loader, module.hinge, optimizer, module.margin)

    size = features.spectrogram.height
    ours, fed, equal = best_of(lambda: fit(module), feeding, usual(size), repeats=4)
    ours /= EPOCHS
    (large,) = best_of(usual(224), repeats=2)
    setting = (
        f"{ours:.2f} s at {size}² in {choose_precision(torch.device('cpu'))}, with Lightning and augmentation"
    )
    return [
        Result(
            "Fine-tuning epoch against the usual way at 224²",
            large / ours,
            at_least=8,
            detail=f"{setting}; {large:.1f} s",
        ),
        Result(
            "The same at equal image size", equal / ours, at_least=1, detail=f"{ours:.2f} s; {equal:.2f} s"
        ),
        Result(
            "Loading, augmenting and rendering, as a share of that epoch", 100 * fed / ours, "%", at_most=15
        ),
    ]


if __name__ == "__main__":
    main(run)
