"""Does `finetune` lose accuracy against the usual 224² SciPy spectrograms? Montserrat, the same five folds.

Usage: image_size.py [EPOCHS]. Both sides start from the same kind of head, fitted on their frozen feature
maps, and train for EPOCHS; 0 compares those heads. An epoch of five folds at 224² takes minutes on a CPU.
"""

import copy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data import SpectrogramDataset
from tremora.data.splits import event_groups, grouped_folds
from tremora.data.traces import TraceStore
from tremora.nn.classifier import warm_cosine
from tremora.tasks.events.network_member import NetworkMember

sys.path.insert(0, str(Path(__file__).parents[1]))
import usual_way
from harness import real_data


def share_of_rate(steps: int, step: int) -> float:
    return warm_cosine((step + 0.5) / steps)


def usual(catalog: Path, overrides: list[str]) -> float:
    call = Invocation("finetune", overrides=overrides)
    inputs, recipe = open_training(call, catalog)
    events, run = inputs.event_set, call.run()
    classes, y = np.unique(np.array(events.labels), return_inverse=True)
    member = NetworkMember(recipe.members["main"], len(classes))
    store = SpectrogramDataset(events, preprocess=member.recipe.preprocess).packed()
    assert isinstance(store, TraceStore)
    loss, trainer = member.settings.loss, run.trainer

    @torch.no_grad()
    def maps_of(maps: usual_way.Maps, chosen: np.ndarray) -> torch.Tensor:
        loader = usual_way.Images(store.subset(chosen), y[chosen], 224, None).loader(1, False)
        return torch.cat([maps(images, counts) for images, counts, _ in loader])

    pretrained = usual_way.Maps(member.features.backbone, member.features.pooling)
    frozen, right = maps_of(pretrained, np.arange(len(y))), 0
    for train, test in grouped_folds(y, event_groups(events.records)[0], 5, call.seed):
        head, seen = member.start(frozen[train], y[train], run), frozen[test]
        if trainer.max_epochs:
            maps = copy.deepcopy(pretrained)
            images = usual_way.Images(store.subset(train), y[train], 224, trainer.traces_per_event)
            loader = images.loader(trainer.events_per_step(torch.device("cpu")), True)
            learning = {"params": maps.parameters(), "lr": member.features.backbone.learning_rate}
            optimizer = torch.optim.Adam([{"params": head.parameters()}, learning], trainer.learning_rate)
            steps = len(loader) * trainer.max_epochs
            schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(share_of_rate, steps))
            hinge = loss.module(len(classes), np.bincount(y[train]))
            for _ in range(trainer.max_epochs):
                usual_way.epoch(maps, head, loader, hinge, optimizer, 1 / (2 * loss.C * len(train)), schedule)
            seen = maps_of(maps, test)
        right += int((head(seen).argmax(1).numpy() == y[test]).sum())
    return right / len(y)


if __name__ == "__main__":
    data = real_data() or sys.exit("Set TREMORA_TEST_DATA to the folder of real data.")
    catalog, epochs = data / "montserrat/catalog.csv", sys.argv[1] if sys.argv[1:] else "10"
    plain = ["backbone=resnet18", f"trainer.max_epochs={epochs}", "calibration.folds=0", "report.page=false"]
    ours = tremora.evaluate(catalog, "finetune", overrides=plain).metrics["accuracy"]
    print("| Epochs | Ours at 64² | The usual way at 224² |\n|---|---|---|")
    print(f"| {epochs} | {100 * ours:.1f} | {100 * usual(catalog, plain):.1f} |")
