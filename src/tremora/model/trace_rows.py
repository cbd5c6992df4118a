"""Features of each station or trace of events, rather than of whole events."""

from collections.abc import Iterator

import numpy as np
import torch

from tremora.errors import TremoraError
from tremora.features.base import Rows
from tremora.model.inputs import Inputs
from tremora.model.representation import Representation
from tremora.waveforms import Waveforms, component_names

_UNITS = {"FeatureTensor": "event", "FrameFeatures": "station", "Sonogram": "station"}


def row_labels(
    representation: Representation, inputs: Inputs, per: str
) -> tuple[list[int], dict[str, list[str]]]:
    """Return each row's event, as its place among the inputs, and its station and component.

    An event with no usable trace has one row, with no station.
    """
    _unit(representation, per)
    readable, rows = iter(inputs.readable), []
    for place in range(len(inputs.events)):
        traces = [] if place in inputs.failures else _traces(representation, next(readable))
        own = traces if per == "trace" else dict.fromkeys((station, "") for station, _ in traces)
        rows += [(place, *names) for names in own or [("", "")]]
    places, stations, components = map(list, zip(*rows, strict=True))
    return places, {"station": stations, **({"component": components} if per == "trace" else {})}


def rows_within(
    representation: Representation, inputs: Inputs, per: str, device: torch.device
) -> Iterator[np.ndarray]:
    """Yield the features of the rows that `row_labels` lists. A station is its traces' weighted mean."""
    described = zip(inputs.readable, representation.each(inputs.readable, device), strict=True)
    pooling, missing = _unit(representation, per) != per, np.full(len(representation.names()), np.nan, "f")
    for place in range(len(inputs.events)):
        if place in inputs.failures:
            yield missing
            continue
        event, rows = next(described)
        stations = [station for station, _ in _traces(representation, event)]
        order = {station: i for i, station in enumerate(dict.fromkeys(stations))}
        if len(rows.event) != len(stations if pooling or per == "trace" else order):
            raise _refusal(per)
        if pooling and stations:
            of_station = torch.tensor([order[station] for station in stations])
            yield from Rows(rows.values, of_station, len(order), rows.weight).pooled().flatten(1).numpy()
        else:
            yield from rows.values.flatten(1).numpy() if stations else [missing]
    next(described, None)  # lets the generator close its progress bar


def _unit(representation: Representation, per: str) -> str:
    """Return what one of the representation's own rows describes, if that is fine enough."""
    units = {_UNITS.get(type(f).__name__) or getattr(f, "per", "trace") for f in representation.sets.values()}
    if len(units) > 1 or not units <= {"trace", per}:
        raise _refusal(per)
    return units.pop()


def _traces(representation: Representation, event: Waveforms) -> list[tuple[str, str]]:
    """Return the station and component of each trace that the features see."""
    seen, first_live = representation.preprocess(event), event.live[0].int().argmax(1).tolist()
    traces = []
    for s, c in seen.live[0].nonzero().tolist():
        station = seen.stations[0][s]
        if representation.preprocess.components == "one":
            c = first_live[event.stations[0].index(station)]
        traces.append((station, component_names(event.samples.shape[2], event.unit)[c]))
    return traces


def _refusal(per: str) -> TremoraError:
    return TremoraError(
        f"embed.per={per}: these features have no row for each {per}. "
        "Set features.per=trace if they have that setting, or choose other features."
    )
