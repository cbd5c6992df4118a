"""Load a model and classify events with it."""

from __future__ import annotations

from pathlib import Path
from typing import Unpack

import pandas as pd

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.config.unread import naming_unread
from tremora.io.tables import write_csv
from tremora.model.model import Model
from tremora.model.remote import model_folder
from tremora.model.storage import read_model
from tremora.nn.devices import launcher_rank


def load(path: Model | str | Path) -> Model:
    """Read a model. No code that comes with it is run.

    Args:
        path: a folder; the URL of a zipped one, to which "#sha256=…" may be added; or a Hugging Face
            repository as "hf://OWNER/NAME", with "@REVISION" if you like. Downloads are cached.
    """
    return path if isinstance(path, Model) else Model(**read_model(model_folder(path)))


@naming_unread()
def predict(
    model: Model | str | Path, inputs: Paths, *, output: str | Path | None = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """Classify the events of catalogues, recordings or folders, and write them to `output` as CSV.

    Unlike `Model.predict`, this takes settings: how to read the catalogue, and `decision.*`.
    """
    if output is not None:
        check_output(output, inputs, [".csv"])
    call, model = Invocation.using(load(model), **options)
    table = model.table(call.open(call.read_inputs(inputs), model))
    if output is not None and not launcher_rank():
        write_csv(output, table)
    return table
