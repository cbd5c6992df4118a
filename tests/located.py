"""Simulated events whose class shows only in how their stations or components differ."""

import numpy as np
import obspy
from scipy.signal import butter, sosfilt

RATE, SECONDS, STATIONS = 50.0, 20, ("NORTH", "SOUTH", "WEST")


def burst(rng, low_hz, high_hz, start_s, decay_s=2.0):
    time = np.arange(round(RATE * SECONDS)) / RATE - start_s
    noise = sosfilt(
        butter(4, (low_hz, high_hz), "bandpass", fs=RATE, output="sos"), rng.normal(size=len(time))
    )
    return noise / noise.std() * np.exp(-time.clip(0) / decay_s) * (time > 0)


def samples(rng, differ, second):
    """Return (station, component, time). Both classes have the same mean over stations and components."""
    size, start_s = 30 * 2 ** rng.uniform(-1, 1), rng.uniform(3, 5)
    x = np.array([[burst(rng, 1, 6, start_s) for _ in "ZNE"] for _ in STATIONS]) * size
    x *= 2 ** rng.normal(0, 0.15, (3, 3, 1))
    if differ == "components":
        x[:, 2 * second] *= 2
    elif differ == "stations":
        x[int(second)] *= 2
    elif second:  # one band, at one station, late in the record
        x[1] += [burst(rng, 11, 14, 12, 1.0) * size / 2 for _ in "ZNE"]
    return (x + rng.normal(size=x.shape)) * np.array([1, 30, 0.2])[:, None, None]


def stream(x, day=0):
    start = obspy.UTCDateTime(2020, 1, 1) + 86400 * day
    about = {"network": "XX", "sampling_rate": RATE, "starttime": start}
    return obspy.Stream(
        obspy.Trace(x[s, c].astype(np.float32), {**about, "station": name, "channel": f"HH{letter}"})
        for s, name in enumerate(STATIONS)
        for c, letter in enumerate("ZNE")
    )


def write_catalog(folder, differ, per_class, seed=0):
    rng, lines = np.random.default_rng(seed), ["path,label"]
    for i in range(2 * per_class):
        stream(samples(rng, differ, i % 2), i).write(str(folder / f"{i}.mseed"), format="MSEED")
        lines.append(f"{i}.mseed,{'AB'[i % 2]}")
    (folder / "catalog.csv").write_text("\n".join(lines))
    return folder / "catalog.csv"
