"""An epoch over 100,000 simulated events peaks within 1.3× the memory of one over 10,000.

Each run is a process of its own. It holds a catalogue's records, as `train` does, and streams 30 s traces
from a packed store (1.2 GB for 100,000) through a small network. The store is written directly, from a few
hundred simulated traces, which leaves out the decoding of files: that is done one event at a time.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import Result, main

RATE, N_SAMPLES = 100.0, 3000


def epoch(n: int, folder: Path) -> None:
    import numpy as np

    from tremora.data.augment import Augment
    from tremora.data.events import Record
    from tremora.data.traces import TraceBatches, TraceStore
    from tremora.features.spectrogram import Spectrogram
    from tremora.io.catalogs.catalog import Event
    from tremora.nn.backbone import BackboneSettings
    from tremora.nn.deep_features import DeepFeatures
    from tremora.nn.finetuning import FineTuning
    from tremora.nn.network import Head, HeadSettings, Network
    from tremora.nn.settings import LossSettings, TrainerSettings
    from tremora.nn.trainer import fit
    from tremora.simulate.volcano import CLASSES, ground_motion, noise
    from tremora.waveforms import DataSummary

    rng, y = np.random.default_rng(0), np.arange(n) % 5
    block = [
        (ground_motion(CLASSES[k], rng, N_SAMPLES, RATE) + noise(rng, N_SAMPLES, RATE))[0, 0] for k in y[:200]
    ]
    with (folder / "traces").open("wb") as file:
        for _ in range(n // len(block)):
            np.array(block, np.float32).tofile(file)
    records = []
    for i in range(n):
        name = f"events/{i:08}.mseed"
        event = Event(str(i), (folder / name,), name, label=CLASSES[y[i]], origin=f"catalog.csv, row {i}")
        records.append(Record(event, i, f"{i:032}", f"{-i:032}", 60.0 * i, 30.0, ("SUMT",), 1, "counts", ()))
    store = TraceStore(
        folder / "traces", N_SAMPLES, np.arange(n), np.ones(n, int), np.zeros(n, int), np.ones(n, "f")
    )
    features = DeepFeatures(
        spectrogram=Spectrogram(height=16, width=16, overlap=0),
        backbone=BackboneSettings(weights="random", layer="act1"),
    ).adapted(DataSummary(RATE, "counts", 30.0, {}, 1, 1))
    network = Network(features.maps(N_SAMPLES), Head(HeadSettings().layer(features.shape, 5), features.shape))
    trainer = TrainerSettings(accelerator="cpu", max_epochs=1, batch_size=128)
    fit(FineTuning(network, TraceBatches(store, y, 128), LossSettings(), Augment(), trainer), folder)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def run() -> list[Result]:
    small, large = (
        float(subprocess.check_output([sys.executable, __file__, str(n)])) for n in (10_000, 100_000)
    )
    claim = "Peak memory of an epoch over 100,000 events against 10,000"
    return [Result(claim, large / small, at_most=1.3, detail=f"{large:.0f} MB; {small:.0f} MB")]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with tempfile.TemporaryDirectory() as temporary:
            epoch(int(sys.argv[1]), Path(temporary))
    else:
        main(run)
