import numpy as np
import pandas as pd
import pytest
import soundfile

import tremora

RATE = 2000


@pytest.fixture(scope="session")
def small():
    """Overrides that make the network small."""
    return [
        "backbone.options.width=4",
        "spectrogram.height=16",
        "trainer.batch_size=8",
        "trainer.logger=null",
    ]


@pytest.fixture(scope="session")
def calls():
    def make(listed, duration_s, seed=0):
        """Return noise with a call for each (start, end, name). A drum is low, and a chirp high."""
        rng = np.random.default_rng(seed)
        x = rng.normal(0, 0.005, round(duration_s * RATE))
        for start, end, name in listed:
            t = np.arange(round((end - start) * RATE)) / RATE
            hz = rng.uniform(140, 200) if name == "drum" else rng.uniform(520, 600) + 50 * t / t[-1]
            fade = np.minimum(t, t[::-1]).clip(0, 0.01) * 100
            x[round(start * RATE) :][: len(t)] += np.sin(2 * np.pi * hz * t) * fade * rng.uniform(0.05, 0.15)
        return x

    return make


@pytest.fixture(scope="session")
def annotate(calls):
    def write(folder, listed, duration_s, seed=0, name="reef"):
        """Write a recording and its catalogue, and return the catalogue."""
        soundfile.write(folder / f"{name}.wav", calls(listed, duration_s, seed), RATE)
        table = pd.DataFrame(listed, columns=["start", "end", "label"]).assign(path=f"{name}.wav")
        table.to_csv(folder / f"{name}.csv", index=False)
        return folder / f"{name}.csv"

    return write


@pytest.fixture(scope="session")
def lone(annotate, tmp_path_factory):
    """A catalogue of 80 calls, of which no two overlap."""
    rng = np.random.default_rng(1)
    starts = 1 + 1.5 * np.arange(80) + rng.uniform(0, 0.7, 80)
    listed = [(at, at + rng.uniform(0.3, 0.7), rng.choice(["drum", "chirp"])) for at in starts]
    return annotate(tmp_path_factory.mktemp("lone"), listed, 123)


@pytest.fixture(scope="session")
def frames(lone, small, tmp_path_factory, _private_cache):
    """The folder of a model that has heard only lone calls."""
    folder = tmp_path_factory.mktemp("frames") / "model"
    rates = ["trainer.learning_rate=0.01", "backbone.learning_rate=0.01"]
    tremora.train(lone, "frames", output=folder, overrides=[*small, *rates, "trainer.max_epochs=12"])
    return folder
