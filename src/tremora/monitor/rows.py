"""The record that a scan keeps of each stretch that it scored. An event is a record of the same kind."""

import numpy as np

SUSTAINED = -1
"""The track of the windows that are taken from a sustained signal."""

NETWORK_MEASURES = ("size", "network_frequency_index")
_NUMBERS = ("amplitude", "snr", "peak_hz", "frequency_index", "low_hz", "high_hz", *NETWORK_MEASURES)
MEASURES = ("stations", "picks", *_NUMBERS)

PICK_MEASURES = ("amplitude", "snr", "peak_hz", "frequency_index", "duration_s")
PICK = np.dtype(
    [
        ("time", "<i8"),
        *((name, "<f4") for name in (*PICK_MEASURES, "uncertainty_s", "overload")),
        ("clipped", "?"),
    ]
)
"""An event at one station, as it is stored. `uncertainty_s` is NaN if no onset of its own was found there,
and `overload` is as in `Clipping`."""


def new_rows(n: int, n_classes: int, stations: int = 1, path: int = 1, picks: int = 1) -> np.ndarray:
    """Return `n` blank records, with room for text of these lengths. Times are sample numbers.

    Fields:
        start, end: the event, or a sliding window's share of the time.
        cut: the first sample that the model saw, and the one after the last.
        track, index: a sliding window's band and its number in time. For frames, `track` is the class.
        p, novelty: the model's scores, under the class shares of training. With no model, `p` is empty.
        model: which of the folder's models scored it. Zeros fill `p` up to the most classes of any.
        distinct, sudden: a trigger stands out from all around it, or at least from the usual level.
        pulses: above 1, it is a train of so many pulses of sound.
        regional: the learned detector found the P and S waves of a regional earthquake in it.
        stations: those that saw it, the clearest first. The measures are taken at that one.
        picks: for seismic data, the bytes of a `PICK` for each of those. As text does, they fit any network.
        size, network_frequency_index: filled in as the bulletin is made.
        path, offset_s: for sound, the file that holds `start`, and the seconds into it.
    """
    floats = ("novelty", "offset_s", *_NUMBERS)
    rows = np.zeros(
        n,
        [
            *((name, np.int64) for name in ("start", "end", "track", "index", "pulses", "model")),
            ("cut", np.int64, (2,)),
            ("p", np.float64, (n_classes,)),
            *((name, np.float64) for name in floats),
            *((name, bool) for name in ("unended", "distinct", "sudden", "regional", "short", "clipped")),
            ("stations", f"U{max(stations, 1)}"),
            ("path", f"U{max(path, 1)}"),
            ("picks", f"S{max(picks, 1)}"),
        ],
    )
    for name in ("p", *floats):
        rows[name] = np.nan
    return rows


def blank_like(rows: np.ndarray, n_classes: int = 0) -> np.ndarray:
    """Return as many blank records, with as much room for text, and for at least `n_classes`."""
    stations, path = (rows[name].itemsize // 4 for name in ("stations", "path"))
    picks = rows["picks"].itemsize if "picks" in (rows.dtype.names or ()) else 1
    return new_rows(len(rows), max(rows["p"].shape[1], n_classes), stations, path, picks)


def picks_of(rows: np.ndarray) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return the row, the station and the `PICK` of all the picks that records hold, in order."""
    most = -(-rows["picks"].itemsize // PICK.itemsize)
    picks = rows["picks"].astype(f"S{most * PICK.itemsize}").view(PICK).reshape(len(rows), most)
    held = picks["duration_s"] > 0
    names = [name for own in rows["stations"][held[:, 0]].tolist() for name in own.split(" ")]
    return np.nonzero(held)[0], names, picks[held]


def merged(rows: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """Return one record that starts as the first of `rows` does, and ends with the last.

    Its scores are those of `scored`, averaged, and its measures those of the clearest of them.
    """
    event = rows[:1].copy()
    event["end"] = rows["end"].max()
    scored = scored[~np.isnan(scored["p"]).any(1)]
    if len(scored):
        scored = scored[scored["model"] == scored["model"][-1]]  # two models' scores cannot be averaged
        event["model"] = scored["model"][-1]
        event["p"], event["novelty"] = scored["p"].mean(0), np.median(scored["novelty"])
        event["cut"], event["short"] = (scored["cut"].min(), scored["cut"].max()), scored["short"].all()
        event["clipped"] = scored["clipped"].any()
        clearest = scored[np.nan_to_num(scored["snr"]).argmax()]
        for name in MEASURES:
            event[name] = clearest[name]
    return event


def move_start(event: np.ndarray, start: int, rate: float) -> None:
    event["offset_s"] += (start - event["start"]) / rate
    event["start"] = start
