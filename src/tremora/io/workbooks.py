"""The sheets of an xlsx workbook, with every cell as text."""

import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from tremora.errors import TremoraError
from tremora.io import limits

Row = tuple[int, list[str]]
"""The number that a spreadsheet gives a row, and its cells."""


class Sheet(NamedTuple):
    name: str
    rows: list[Row]
    hidden: bool


def read_sheets(path: Path) -> list[Sheet]:
    """Return the sheets that hold anything, without their blank rows."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(item.file_size for item in archive.infolist())
        limits.check(size, limits.UNPACKED_BYTES, f"{path} unpacks to {{}} bytes", "Save it as CSV.")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            sheets = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some writers state a wrong size
                texts = ([_text(value) for value in row] for row in sheet.iter_rows(values_only=True))
                rows = [
                    (n, cells) for n, cells in enumerate(islice(texts, 2**20), 1) if "".join(cells).strip()
                ]
                if rows:
                    sheets.append(Sheet(sheet.title, rows, sheet.sheet_state != "visible"))
            return sheets
    except TremoraError:
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise TremoraError(
            f"{path} is not a readable workbook ({error}). Save it as .xlsx or CSV."
        ) from error


def _text(value: Any) -> str:
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):  # as h:mm:ss, which no unit in the header can change
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)
