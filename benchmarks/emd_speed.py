"""EMD is at least 30 times faster than PyEMD with the same stopping rule, and finds the same modes."""

import numpy as np
import obspy
import PyEMD
import torch
from harness import Result, best_of, main, real_data
from scipy import signal

from tremora.signal.emd import EMD

SAMPLES, TRACES = 3000, 24


def traces() -> tuple[np.ndarray, str]:
    """Return Montserrat seismograms if they are at hand, else simulated ones."""
    if folder := real_data():
        streams = map(obspy.read, sorted((folder / "montserrat" / "events").iterdir())[::10])
        loudest = [max(stream, key=lambda trace: trace.data.std()).data for stream in streams]
        x = np.array([data[:SAMPLES] for data in loudest if len(data) >= SAMPLES][:TRACES], dtype=float)
        return signal.detrend(x), "Montserrat"
    t = np.arange(SAMPLES) / 50
    noise = np.random.default_rng(0).normal(size=(TRACES, SAMPLES))
    return signal.lfilter([1], [1, -1.6, 0.8], noise) * (0.05 + t * np.exp(-t / 5)), "simulated"


def run() -> list[Result]:
    x, source = traces()
    emd = EMD()
    peer = PyEMD.EMD(
        std_thr=0,
        svar_thr=0,
        range_thr=0,
        total_power_thr=0,
        energy_ratio_thr=emd.tolerance,
        MAX_ITERATION=emd.max_siftings + 1,
    )
    modes, expected = emd(x)[0], [peer.emd(trace) for trace in x]
    agreement = min(
        np.corrcoef(a[k], b[k])[0, 1] for a, b in zip(modes, expected, strict=True) for k in range(3)
    )
    theirs, ours, single = best_of(
        lambda: [peer.emd(trace) for trace in x], lambda: emd(x), lambda: [emd.modes(trace) for trace in x]
    )

    def detail(seconds: float, threads: int) -> str:
        ms = 1e3 / len(x)
        return f"{seconds * ms:.2f} ms a trace, threads: {threads}; against {theirs * ms:.0f} ms on one"

    return [
        Result("EMD against PyEMD", theirs / ours, at_least=30, detail=detail(ours, torch.get_num_threads())),
        Result("The same, on one thread", theirs / single, detail=detail(single, 1)),
        Result(
            "Least correlation with PyEMD's first three modes",
            agreement,
            "",
            0.99,
            None,
            f"{len(x)} {source} traces",
        ),
    ]


if __name__ == "__main__":
    main(run)
