"""See what was understood of a catalogue, and what will go wrong, before any training."""

from pathlib import Path
from typing import Unpack

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.config.build import as_list
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError
from tremora.io.survey import Survey, survey

_EXAMPLES = 6
_CLASSES_DRAWN = 60


@reporting_unused()
def inspect(
    catalog: Paths, *, output: str | Path | None = None, limit: int | None = 5000, **options: Unpack[Options]
) -> Survey:
    """Return a catalogue's classes, stations and problems, each problem with its fix.

    Args:
        output: an HTML page to write, which also plots examples of each class.
        limit: read the recordings of at most this many events, spread over the catalogue. None reads all.
    """
    call = Invocation(**options)
    if limit is not None and limit < 0:
        raise TremoraError(f"The limit is {limit}. Give a number of events, 0 or more.")
    page = None if output is None else check_output(output, catalog, (".html",))
    cut = call.settings("cut")
    result = survey(call.read_inputs(catalog), call.reader, limit, (cut.before_s, cut.after_s))
    if page:
        _write_page(page, ", ".join(as_list(catalog)), result, call)
    return result


def _write_page(path: Path, name: str, result: Survey, call: Invocation) -> None:
    from tremora.pages.event_views import event_picture
    from tremora.pages.render import write_page

    cut = call.settings("cut")
    examples = {}
    for label, own in list(result.classes.items())[:_CLASSES_DRAWN]:
        n = min(len(own.examples), _EXAMPLES)
        chosen = [own.examples[i * len(own.examples) // n] for i in range(n)]
        readings = (call.reader.read(event, None, (cut.before_s, cut.after_s)) for event in chosen)
        examples[label] = [
            (e, event_picture(r.waveforms, traces=2)) for e, r in zip(chosen, readings, strict=True)
        ]
    write_page(path, "inspect.html", name=name, survey=result, examples=examples)
