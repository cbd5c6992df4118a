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

    from tremora.data import Augment, EventDataModule, SpectrogramDataset
    from tremora.data.events import EventSet, Record
    from tremora.data.traces import TraceStore
    from tremora.features import Spectrogram
    from tremora.io.cache import Cache
    from tremora.io.catalogs.catalog import Event
    from tremora.io.reader import EventReader
    from tremora.nn import BackboneSettings, EventClassifier, EventNetwork
    from tremora.nn.settings import TrainerSettings
    from tremora.nn.trainer import run_trainer
    from tremora.simulate.volcano import CLASSES, ground_motion, noise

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
    events = EventSet(records, {}, EventReader(), RATE, (0.0, 30.0), Cache(folder))
    images = Spectrogram(height=16, width=16, overlap=0)
    dataset = SpectrogramDataset(events, images, augment=Augment(), labels=events.labels)
    dataset.packed = lambda: store  # type: ignore[method-assign]
    data = EventDataModule(dataset, batch_size=128)
    network = EventNetwork(data, BackboneSettings(weights="random", layer="act1"))
    run_trainer(EventClassifier(network), data, TrainerSettings(accelerator="cpu", max_epochs=1), folder)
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
