"""An epoch of `finetune` is at least 8× as fast as the usual way at 224², and faster at equal image size.

Loading and rendering take under 15% of it. Both sides use every core. Accuracy: studies/image_size.py.
"""

import copy
import tempfile
from collections.abc import Callable

import torch
import usual_way
from harness import Result, best_of, main

import tremora
from tremora.data import Augment, EventDataModule, SpectrogramDataset, simulate_catalog
from tremora.data.traces import TraceStore
from tremora.nn import BackboneSettings, EventClassifier, EventNetwork
from tremora.nn.devices import choose_precision
from tremora.nn.settings import TrainerSettings
from tremora.nn.trainer import run_trainer
from tremora.signal import Preprocess

EPOCHS = 4


def run() -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        events, table = tremora.read_events(simulate_catalog(folder, 16, sampling_rate=75.0))
        augment, trainer = Augment(drop_station=0), TrainerSettings(accelerator="cpu", max_epochs=EPOCHS)
        images = SpectrogramDataset(
            events, None, Preprocess(components="one"), augment, labels=table["label"]
        )
        data = EventDataModule(images)
    network = EventNetwork(data, BackboneSettings(weights="random", freeze="layer1", normalize=True))
    network.adapt(data.sample(32))
    module = EventClassifier(network, schedule="cosine", counts=data.counts)
    store, y, features = data.training.store, data.training.y, network.features
    assert isinstance(store, TraceStore) and network.maps is not None
    render = network.maps.renderer

    def feeding() -> None:
        for batch in data.train_dataloader():
            traces = augment.traces(batch.values.nan_to_num(), ~batch.values.isnan())
            augment.images(render(*traces))

    def usual(size: int) -> Callable[[], None]:
        maps, head = usual_way.Maps(features.backbone, features.pooling), copy.deepcopy(network.head)
        loader = usual_way.Images(store, y, size, trainer.traces_per_event).loader(data.batch_size, True)
        optimizer = torch.optim.Adam(
            [p for m in (maps, head) for p in m.parameters() if p.requires_grad], 1e-4
        )
        return lambda: usual_way.epoch(maps, head, loader, module.criterion, optimizer, module.margin)

    size = features.spectrogram.height
    ours, fed, equal = best_of(lambda: run_trainer(module, data, trainer), feeding, usual(size), repeats=4)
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
