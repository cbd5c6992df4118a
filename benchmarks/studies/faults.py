"""What reading takes for faults in the real seismic sets, and how many added faults it removes.

    python benchmarks/studies/faults.py DATA [PLOT.png]

The plot shows every burst, step, pulse and hold that was found, and some of the spikes.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.signal
from matplotlib.figure import Figure

from tremora.io.paths import recordings_at
from tremora.io.recordings.channels import RecordingSettings
from tremora.io.recordings.files import read_pieces
from tremora.io.recordings.findings import Unreadable
from tremora.io.recordings.pieces import Piece, continuous_runs
from tremora.signal.faults import Fault, mended, plateaus

SETS = ("montserrat", "pnw_quake_blast", "france_quake_blast", "esec_mass_movements", "*_20*_continuous")
KINDS = ("spike", "burst", "step", "pulse", "hold")
SIZES, TRIALS = (30, 100, 1000), 50
FORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "One sample": lambda t: np.diff(t >= 0, prepend=False) * 1.0,
    "An offset for 2 s": lambda t: (t >= 0) & (t < 2),
    "Random values for 1.5 s": lambda t: ((t >= 0) & (t < 1.5)) * np.cos(1e4 * t**2),
    "A step": lambda t: t >= 0,
    "A 1 Hz sensor's calibration pulse": lambda t: 3.1 * np.exp(-4.4 * t.clip(0)) * np.sin(4.4 * t.clip(0)),
    "A 30 s sensor's": lambda t: 3.1 * np.exp(-0.148 * t.clip(0)) * np.sin(0.148 * t.clip(0)),
}


def runs_in(folder: Path) -> Iterator[Piece]:
    settings = RecordingSettings()
    for file in recordings_at(folder, deep=True):
        channels = defaultdict(list)
        try:
            for piece in read_pieces(file, settings, []):
                channels[piece.channel].append(piece)
        except Unreadable:
            continue
        for channel, pieces in channels.items():
            yield from () if settings.refusal(channel) else continuous_runs(pieces, settings.flat_s, [])


def added_faults(hosts: list[Piece]) -> None:
    """A fault counts as removed if the trace's peak at 0.8 to 20 Hz ends within 1.5 times the clean one's."""
    rng = np.random.default_rng(1)
    print("\n| Added | " + " | ".join(f"{size} × the deviation" for size in SIZES) + " |")
    for name, form in FORMS.items():
        removed = Counter[int]()
        for size in np.repeat(SIZES, TRIALS).tolist():
            host = hosts[rng.integers(len(hosts))]
            n, band = (
                round(80 * host.rate),
                scipy.signal.butter(3, [0.8, 20], "band", fs=host.rate, output="sos"),
            )
            clean, t = host.data[rng.integers(len(host.data) - n) :][:n] * 1.0, np.arange(n) / host.rate - 30
            noise = scipy.signal.sosfiltfilt(band, clean)
            error = mended(clean + size * noise.std() * form(t), host.rate)[0] - clean
            error = np.interp(t, t[~np.isnan(error)], error[~np.isnan(error)])
            left = (noise + scipy.signal.sosfiltfilt(band, error))[n // 8 : -n // 8]
            removed[size] += np.abs(left).max() < 1.5 * np.abs(noise).max()
        print(f"| {name} | " + " | ".join(f"{removed[size] / TRIALS:.0%}" for size in SIZES) + " |")


def plot(found: list[tuple[Piece, Fault]], file: str) -> None:
    others = [case for case in found if case[1].kind != "spike"]
    spikes = [case for case in found if case[1].kind == "spike"]
    figure = Figure(figsize=(20, 16), layout="constrained")
    for axes, (run, fault) in zip(figure.subplots(8, 8).flat, others + spikes[::10], strict=False):
        at = np.arange(max(fault.first - 200, 0), min(fault.last + 200, len(run.data)))
        axes.plot(at, run.data[at], "k", linewidth=0.6)
        axes.axvspan(fault.first, fault.last, color="r", alpha=0.3)
        axes.set(title=f"{run.channel.station} {fault.kind}", xticks=[], yticks=[])
    figure.savefig(file, dpi=80)


def main(data: str, picture: str | None = None) -> None:
    found, hosts = [], []
    print(f"| Set | Hours of channels | {' | '.join(KINDS)} | Samples changed, per million |")
    for folder in (folder for pattern in SETS for folder in sorted(Path(data).glob(pattern))):
        counts, hours, samples, changed = Counter[str](), 0.0, 0, 0
        for run in runs_in(folder):
            y, faults = mended(run.data, run.rate)
            faults += [fault for fault in plateaus(y, run.rate) if fault.kind == "hold"]
            counts.update(fault.kind for fault in faults)
            found += [(run, fault) for fault in faults]
            hours, samples = hours + len(y) / run.rate / 3600, samples + len(y)
            changed += sum(fault.last - fault.first for fault in faults)
            hosts += [run] * (len(y) > 600 * run.rate and "continuous" in folder.name)
        row = [folder.name, f"{hours:.0f}", *(counts[kind] for kind in KINDS), round(1e6 * changed / samples)]
        print("| " + " | ".join(map(str, row)) + " |")
    added_faults(hosts)
    if picture:
        plot(found, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
