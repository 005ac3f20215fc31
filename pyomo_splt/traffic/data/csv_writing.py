"""Writing a table as CSV that is safe to open in a spreadsheet."""

import csv
from collections.abc import Iterable, Sequence

from pyomo_splt.core.files import PathLike, atomic

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # A spreadsheet runs a cell that begins so.


def write_table(path: PathLike, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. Floats get the digits that read back to the same value."""
    with atomic(path) as scratch, open(scratch, "w", -1, "utf-8", "backslashreplace", "") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def _as_text(cell: object) -> object:
    """Return what to write for a cell. An apostrophe keeps a name from being run as a formula."""
    if cell is None or isinstance(cell, int | float):
        return cell
    text = str(cell).replace("\r", "\n")  # The writer would not quote a lone carriage return.
    return f"'{text}" if str(cell).startswith(FORMULA_STARTS) else text
