"""Draw simulated examples of the general model's classes, as classes.png."""

import io
from itertools import count

import numpy as np
import scipy.signal
from make import save
from matplotlib.figure import Figure

from tremora.general.examples import CUT_S, cuts
from tremora.signal.onset import event_level
from tremora.simulate.trains import Dice
from tremora.simulate.traits import Traits

SHOWN = ("VT", "hybrid", "LP", "rockfall", "regional", "tremor", "noise")
RATE, EACH, CLEAR_DB = 50, 3, 20


def examples() -> dict[str, list[np.ndarray]]:
    """Return the first whole, clear cuts of each class, from volcanoes of the textbook's scale."""
    found: dict[str, list[np.ndarray]] = {name: [] for name in SHOWN}
    for number in count():
        scene = {cut.label: cut.waveforms for cut in cuts(Traits.drawn(Dice(number), 1.0, 0), (number,))}
        for label, event in scene.items():
            whole = event.sampling_rate == RATE and event.real.sum() == RATE * sum(CUT_S)
            if whole and (label in SHOWN[-2:] or event_level(event.samples, event.real, RATE) > CLEAR_DB):
                found[label].append(event.samples.flatten().numpy())
        if min(map(len, found.values())) >= EACH:
            break
    return found


def main() -> None:
    figure, band = (
        Figure((10, 8), layout="constrained"),
        scipy.signal.butter(4, 0.5, "high", fs=RATE, output="sos"),
    )
    rows = figure.subplots(len(SHOWN), EACH, sharex=True, sharey=True)
    for row, (label, traces) in zip(rows, examples().items(), strict=True):
        for axes, x in zip(row, traces, strict=False):
            x = scipy.signal.sosfiltfilt(band, x)
            hz, time_s, power = scipy.signal.spectrogram(x, RATE, "hann", 128, 112)
            axes.pcolormesh(time_s, hz, 10 * np.log10(power / power.max()), vmin=-45, cmap="Blues")
            axes.plot(np.arange(len(x)) / RATE, 25 + 5 * x / np.abs(x).max(), "k", lw=0.3)
            axes.set(ylim=(0, 31), yticks=(0, 10, 20))
        row[0].set_ylabel(f"{label}\nHz")
    figure.supxlabel("Seconds")
    figure.savefig(png := io.BytesIO(), dpi=80)
    save("classes", png.getvalue())


if __name__ == "__main__":
    main()
