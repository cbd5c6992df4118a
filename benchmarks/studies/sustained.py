"""Growing simulated tremor, added to Redoubt's real recordings: what a scan makes of it, and of the events.

python benchmarks/studies/sustained.py DATA [SETTING ...]

The tremor starts after 1.5 hours and grows by 4 dB an hour. "Own" events are those that the same settings
find without it, and an event is absorbed if it is listed only with scan.sustained.enabled=false.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import scipy.signal

import tremora

BANDS_HZ = ((1.5, 4.0), (2.0, 2.3))


def filtered(x: np.ndarray, band_hz: tuple[float, float], rate: float) -> np.ndarray:
    return scipy.signal.sosfilt(scipy.signal.butter(4, band_hz, "bandpass", output="sos", fs=rate), x)


def with_tremor(stream: obspy.Stream, band_hz: tuple[float, float]) -> tuple[obspy.Stream, float]:
    """Return the recordings with tremor, in units of each trace's own noise, and the tremor's peak."""
    rng, stream, peak = np.random.default_rng(0), stream.copy(), 0.0
    first = min(trace.stats.starttime for trace in stream)
    for trace in stream:
        rate, hours = trace.stats.sampling_rate, trace.times(reftime=first) / 3600
        noise = np.median(np.abs(filtered(trace.data - np.median(trace.data), (1, 5), rate))) / 0.675
        tremor = filtered(rng.normal(size=len(hours)), band_hz, rate)
        tremor *= noise / tremor.std() * np.sqrt(10 ** (0.4 * (hours - 1.5).clip(0)) - 1)
        trace.data, peak = np.round(trace.data + tremor).astype(np.int32), max(peak, np.abs(tremor).max())
    return stream, peak


def seconds(times: pd.Series) -> np.ndarray:
    return np.array([obspy.UTCDateTime(time).timestamp for time in times])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("settings", nargs="*")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    stream = obspy.read(str(args.data / "redoubt_2009_continuous/R*.EHZ.*"))
    own = seconds(tremora.detect(stream, overrides=args.settings)["start"])
    print("| Tremor | Rows | Hours | Amplitude; true peak | Own events: listed; absorbed | Other rows |")
    print("|---|---|---|---|---|---|")
    for band_hz in BANDS_HZ:
        shaken, peak = with_tremor(stream, band_hz)
        found = tremora.detect(shaken, overrides=args.settings)
        triggers = tremora.detect(shaken, overrides=[*args.settings, "scan.sustained.enabled=false"])
        tremor = found[found["sustained"]]
        triggers = triggers[triggers["start"] > tremor["start"].min()]
        real = np.abs(seconds(triggers["start"])[:, None] - own).min(1) < 2
        listed = triggers["id"].isin(found["id"][~found["sustained"]]).to_numpy()
        hours = (seconds(tremor["end"]) - seconds(tremor["start"])).sum() / 3600
        print(
            f"| {band_hz[0]:g}–{band_hz[1]:g} Hz | {len(tremor)} | {hours:.1f} "
            f"| {tremor['amplitude'].max():.0f}; {peak:.0f} "
            f"| {(real & listed).sum()}; {(real & ~listed).sum()} | {(~real & listed).sum()} |"
        )


if __name__ == "__main__":
    main()
