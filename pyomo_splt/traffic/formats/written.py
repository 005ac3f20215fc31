"""Reading back a CSV file that this package wrote, whose form needs no guessing."""

import csv
from pathlib import Path

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.csv_writing import FORMULA_STARTS


def read_written(path: Path) -> dict[str, list[str]]:
    """Return each column's cells, as the text of what `write_table` was given."""
    try:
        with open(path, encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        return {name: [_as_given(row[i]) for row in rows] for i, name in enumerate(header)}
    except (OSError, ValueError, IndexError, csv.Error) as error:
        raise InputError(f"{path} is missing or damaged ({error})") from None


def _as_given(cell: str) -> str:
    """Drop the apostrophe that keeps a spreadsheet from running a name as a formula."""
    is_guarded = cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS)
    return cell[1:] if is_guarded else cell
