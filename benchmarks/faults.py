"""Looking for faults in a day at 100 Hz costs a fraction of ObsPy's read, filter and trigger of that day.

The simulated day has an event every two minutes. The real one is Redoubt's swarm at REF, repeated.
"""

import tempfile
from pathlib import Path

import numpy as np
import obspy
from harness import Result, best_of, main, real_data
from obspy.signal.trigger import recursive_sta_lta, trigger_onset

from tremora.data import simulate_recording
from tremora.io.recordings.faults import mended_runs
from tremora.io.recordings.pieces import from_traces

DAY = 8_640_000


def against_obspy(name: str, samples: np.ndarray) -> Result:
    trace = obspy.Trace(np.resize(samples, DAY).astype(np.int32), {"delta": 0.01, "channel": "EHZ"})
    (run,) = from_traces([trace])
    with tempfile.TemporaryDirectory() as folder:
        trace.write(file := str(Path(folder, "day.mseed")), "MSEED")

        def usual() -> None:
            (read,) = obspy.read(file).filter("bandpass", freqmin=1, freqmax=20)
            trigger_onset(recursive_sta_lta(read.data, 100, 3000), 4, 1.5)

        ours, theirs = best_of(lambda: mended_runs([run], (run.start_ns, run.end_ns), []), usual, repeats=5)
    claim = f"Time to mend a {name} day, over ObsPy's read, filter and trigger"
    return Result(claim, ours / theirs, at_most=0.5, detail=f"{ours:.2f} s against {theirs:.2f} s")


def run() -> list[Result]:
    events = [(60 + 120 * i, ("VT", "LP", "rockfall")[i % 3]) for i in range(30)]
    results = [against_obspy("simulated", simulate_recording(events, 3600, sampling_rate=100)[0].data)]
    if folder := real_data():
        files = (folder / "redoubt_2009_continuous").rglob("*REF*")
        results.append(against_obspy("real", max((t.data for f in files for t in obspy.read(f)), key=len)))
    return results


if __name__ == "__main__":
    main(run)
