"""Records of a continuous recording whose headers cannot be true, and which are therefore set aside.

One such record would stretch a scan over years of false gaps, or ask for an impossible change of rate.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence

from tremora.io.recordings.channels import Channel
from tremora.io.recordings.pieces import NS, Header, Piece, nominal_rate
from tremora.io.times import format_time, plausible

AHEAD_S = 60.0
"""How far ahead of this computer's clock a station's may be."""

_RATES_HZ = (0.005, 200_000.0)
_OTHER_RATE = 4.0  # times the channel's usual one
_RECORD = 8192  # samples; a longer stretch is more than one record's mistake
_STRAY_NS = 86_400 * NS


def wrong_date(stretch: Header | Piece) -> str:
    """Say why a seismic stretch cannot date from when it says, if so."""
    start = stretch.start_ns / NS
    if stretch.sound or not stretch.clock:
        return ""
    if start > time.time() + AHEAD_S:
        return f"is dated in the future{_when(start)}"
    return "" if plausible(start) else f"has an impossible date{_when(start)}"


def _when(posix: float) -> str:
    try:
        return f", {format_time(round(posix))}"
    except OverflowError:
        return ""


def _samples(stretch: Header | Piece) -> float:
    return (stretch.end_ns - stretch.start_ns) / NS * stretch.rate


def impossible(stretches: Sequence[Header | Piece]) -> dict[int, str]:
    """Say, by index, which stretches have an impossible date or rate.

    If all have, none is named: they are then what the user means to read, as a trace with an unset clock is.
    """
    found = {}
    for i, own in enumerate(stretches):
        absurd = own.rate and not own.sound and not _RATES_HZ[0] <= own.rate <= _RATES_HZ[1]
        if why := f"claims a rate of {own.rate:g} Hz" if absurd else wrong_date(own):
            found[i] = why
    return found if len(found) < len(stretches) else {}


def misfits(stretches: Sequence[Header | Piece], in_one_file: bool) -> dict[int, str]:
    """Say, by index, which stretches are impossible, or are one record that is unlike its channel's others.

    Such a record has a very different rate or, `in_one_file`, lies more than a day from all the rest.
    """
    found, by_channel = impossible(stretches), defaultdict[Channel, list[int]](list)
    for i, own in enumerate(stretches):
        if not own.sound and own.rate and i not in found:
            by_channel[own.channel].append(i)
    for indices in by_channel.values():
        if len(indices if in_one_file else {stretches[i].rate for i in indices}) == 1:
            continue
        indices.sort(key=lambda i: stretches[i].start_ns)
        channel, samples = [stretches[i] for i in indices], Counter[float]()
        for own in channel:
            samples[nominal_rate(own.rate)] += round(_samples(own))
        usual, longest, reach = samples.most_common(1)[0][0], max(map(_samples, channel)), None
        for i, own, following in zip(indices, channel, [*channel[1:], None], strict=True):
            apart = (reach is None or own.start_ns - reach > _STRAY_NS) and (
                following is None or following.start_ns - own.end_ns > _STRAY_NS
            )
            reach = max(reach or own.end_ns, own.end_ns)
            if (
                not 1 / _OTHER_RATE <= own.rate / usual <= _OTHER_RATE
                and samples[nominal_rate(own.rate)] <= _RECORD
            ):
                found[i] = f"claims a rate of {own.rate:g} Hz, where the others have {usual:g} Hz"
            elif in_one_file and apart and _samples(own) <= min(_RECORD, longest / 10):
                found[i] = f"is dated far from the others{_when(own.start_ns / NS)}"
    return found


def described(stretch: Header | Piece, why: str) -> str:
    return f"a record of {stretch.channel} {why}, and is set aside"
