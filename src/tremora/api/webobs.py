"""Classify the one event that a WebObs operator has marked."""

import re
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from tremora.api.invocation import Invocation
from tremora.api.prediction import load
from tremora.config.build import as_list
from tremora.config.files import read_config
from tremora.errors import TremoraError, suggest
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.fdsn import service_url
from tremora.io.recordings.live import Buffer
from tremora.io.recordings.seedlink import SeedLinkFeed, seedlink_address
from tremora.io.recordings.sources import Source
from tremora.io.times import format_time
from tremora.model.model import Model

_KEYS = ("model", "inventory", "recordings", "decision")
_WAIT_S, _QUIET_S = 20.0, 3.0


def classify(
    folders: list[Path], name: str, datasource: str, onset: float, duration_s: float
) -> dict[str, float]:
    """Return the probability of each class for the event that lasts `duration_s` from `onset`.

    `name` is a model folder, or a YAML or JSON file that names one, in any of `folders`. `datasource` is
    Sefran's: one source, or a recent one, an older one and the hours between them, separated by semicolons.
    """
    call, model = _configured(folders, name)
    settings, spec = call.settings("recordings"), _chosen_source(datasource, onset)
    start, end = onset - model.card.cut_s[0], onset + duration_s
    if service_url(spec) and not settings.stations:
        settings = replace(settings, stations=tuple(model.card.stations))
    assembler = Assembler(settings, call.inventory)
    address = seedlink_address(spec)
    source = _fetched(address, assembler, model, start, end) if address else Source([spec], assembler)
    reading = source.read(start, end, model.sampling_rate, remove_offset=True)
    if not reading.stations:
        raise TremoraError(f"{spec} has no data at {format_time(onset)}. Check the time and the stations.")
    probabilities = model.score([reading.waveforms[0]]).probabilities[0].tolist()
    if not sum(probabilities) > 0:
        raise TremoraError(f"{spec} has no trace at {format_time(onset)} that the model can use.")
    return {label: round(p, 4) for label, p in zip(model.classes, probabilities, strict=True)}


def _configured(folders: list[Path], name: str) -> tuple[Invocation, Model]:
    def find(name: str, places: list[Path]) -> Path:
        if found := next((place / name for place in places if (place / name).exists()), None):
            return found
        raise TremoraError(f"{name} is not in {' or '.join(map(str, places))}. Check PSE_CONF_FILENAME.")

    path = find(name, folders)
    if path.is_dir() or path.name == "model.json":
        return Invocation.using(load(path))
    config = read_config(path)
    for key in config.keys() - _KEYS:
        raise TremoraError(f'{path}: there is no setting "{key}". {suggest(str(key), _KEYS)}')
    if "model" not in config:
        raise TremoraError(f"{path} names no model. Add the line model: FOLDER.")
    places = [path.parent, *folders]
    named = str(config["model"])
    model = load(named if "://" in named else find(named, places)).deciding(**config.get("decision") or {})
    inventory = [
        spec if service_url(spec) else find(spec, places) for spec in as_list(config.get("inventory"))
    ]
    return Invocation.using(model, config={"recordings": config.get("recordings") or {}}, inventory=inventory)


def _chosen_source(datasource: str, onset: float) -> str:
    sources = [part.strip() for part in datasource.split(";")]
    try:
        old = len(sources) == 3 and onset < time.time() - 3600 * float(sources[2])
    except ValueError:
        raise TremoraError(f'The data source "{datasource}" must end in a number of hours.') from None
    spec = re.sub(r"^(fdsnws|file)://", "", sources[old])
    if "://" in spec and not (service_url(spec) or seedlink_address(spec)):
        raise TremoraError(f'The data source "{spec}" cannot be read. Use slink://, fdsnws:// or a folder.')
    return spec


def _fetched(address: str, assembler: Assembler, model: Model, start: float, end: float) -> Buffer:
    """Ask a SeedLink server for a stretch, and stop waiting for stations that do not send it."""
    feed = SeedLinkFeed(address, assembler, known=model.card.stations, start=start, end=end, poll_s=0.5)
    began = heard = time.monotonic()
    with closing(feed):
        while not feed.ended and time.monotonic() < min(began + _WAIT_S, heard + _QUIET_S):
            heard = time.monotonic() if feed.poll() else heard
    return feed.source
