"""Load a model and classify events with it."""

import math
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from tremora.api.annotating import check_tables, write_tables
from tremora.api.invocation import Invocation, Options, check_output
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError
from tremora.io.tables import write_csv
from tremora.model.inputs import decoded_inputs
from tremora.model.model import Model
from tremora.model.remote import model_folder
from tremora.model.storage import read_model
from tremora.nn.devices import launcher_rank
from tremora.tasks.task import task_of


def load(path: Model | str | Path) -> Model:
    """Read a model. No code that comes with it is run.

    Args:
        path: a folder; the URL of a zipped one, to which "#sha256=…" may be added; or a Hugging Face
            repository as "hf://OWNER/NAME", with "@REVISION" if you like. Downloads are cached.
    """
    if isinstance(path, Model):
        return path
    return read_model(model_folder(path), lambda stored: task_of(stored.recipe).restore(stored))


@reporting_unused()
def predict(
    model: Model | str | Path,
    inputs: Any,
    *,
    output: str | Path | None = None,
    format: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Classify the events of catalogues, recordings, folders or `read_events`, and write `output` as CSV.

    Unlike `Model.predict`, this takes settings: how to read the catalogue, and `decision.*`.

    Args:
        format: "raven" or "audacity" makes `output` a new folder, with such a table for each sound file.
    """
    decoded = decoded_inputs(inputs)
    if decoded and format:
        raise TremoraError("A table for each sound file needs the files. Give the catalogue, not its events.")
    folder = None if format is None else check_tables(format, output)
    if output is not None and not folder:
        check_output(output, () if decoded else inputs, [".csv"])
    call, model = Invocation.using(load(model), **options)
    events = decoded.events if decoded else call.read_inputs(inputs)
    table = model.predict(inputs) if decoded else model.table(call.open(events, model, scoring=True))
    if folder and format and not launcher_rank():
        named = [
            [(name, row.get(f"p_{name}", math.nan)) for name in model.names_in(text) if name]
            for text, row in zip(table["predicted"], table.to_dict("records"), strict=True)
        ]
        write_tables(folder, format, events, named, call.reader)
    elif output is not None and not launcher_rank():
        write_csv(output, table)
    return table
