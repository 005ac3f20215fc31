"""CSV as people and spreadsheets save it: any delimiter, title rows, and either decimal mark."""

import copy
import csv
import io
import re
import threading
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.options import suggestion
from pyomo_splt.traffic.data.csv_writing import FORMULA_STARTS, write_table
from pyomo_splt.traffic.data.ids import Id, as_id
from pyomo_splt.traffic.data.names import simplify

Names = Mapping[str, Sequence[str]]  # A column's other names, as `simplify` leaves them.
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 50
_PLAIN = re.compile(
    r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]+)?|\+?inf(inity)?", re.IGNORECASE
)
# For each decimal mark: numbers that can be read only with it.
_TELLING = {
    mark: re.compile(
        rf"[+-]?(\d*\{mark}(\d{{1,2}}|\d{{4,}}|\d+e[+-]?\d+)|(0|\d{{4,}})\{mark}\d+"
        rf"|\d{{1,3}}(\{other}\d{{3}})+\{mark}\d+|\d{{1,3}}(\{other}\d{{3}}){{2,}})",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_FLAGS = dict.fromkeys(("1", "true", "yes", "t", "y"), True) | dict.fromkeys(
    ("", "0", "false", "no", "f", "n"), False
)
_NUMERIC = re.compile(r"[-+−.,\d]")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A unit in another alphabet, as in "capacity (авт/ч)".
_FOREIGN_UNIT = re.compile(r"[(\[（][^()\[\]（）A-Za-z0-9]*[)\]）]\s*$")
_LONGEST_CELL = 2**31 - 1  # The most that the csv module takes on Windows.
_CELL_LIMIT_LOCK = threading.Lock()


def without_unit(heading: str) -> str:
    """Return the heading's key, less a last part in brackets that has no Latin letter or digit."""
    return simplify(_FOREIGN_UNIT.sub("", heading))


def keys_of(header: Sequence[str]) -> set[str]:
    """Return every key under which `Table.place` finds a column of this header."""
    return {*map(simplify, header), *map(without_unit, header)}


def variables_of(formulas: Iterable[Any]) -> set[str]:
    """The columns that these delay formulas read."""
    return {simplify(name) for formula in formulas for name in formula.variables}


@contextmanager
def _long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell, which the whole program shares, and then put it back."""
    with _CELL_LIMIT_LOCK:
        before = csv.field_size_limit(_LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line that it starts on."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


class Table:
    row_word = "line"

    def __init__(self, path: Path, text: str, delimiter: str, header_line: int) -> None:
        self.path = path
        self.delimiter = delimiter
        self.header_line = header_line
        with _long_cells():
            rows = [row for row in _rows(text, delimiter, path) if row[0] >= header_line]
        self.header = rows[0][1]
        while not self.header[-1]:
            self.header.pop()
        width = len(self.header)
        rows = [
            (n, c)
            for n, c in rows[1:]
            if c[:width] != self.header and not (c[0].startswith(("#", "```")) and not any(c[1:]))
        ]
        for line, cells in rows:
            if any(cells[width:]):
                commas = "; are there decimal commas or thousands separators?"
                hint = commas if delimiter == "," else ""
                raise InputError(f"{path}, line {line}: more cells than the header's {width}{hint}")
            if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells):
                raise InputError(f"{path}, line {line}: a quotation mark is not closed")
            cells[:] = cells[:width] + [""] * (width - len(cells))
        self.lines = [line for line, _ in rows]
        self.rows = [cells for _, cells in rows]
        self.names: Names = {}
        self.used: dict[int, str] = {}  # What each column that was read was taken for.

    @staticmethod
    def find(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> "Table | None":
        """The table under the first row that `is_header` accepts, with any delimiter."""
        found: list[tuple[int, int, str]] = []
        for delimiter in _DELIMITERS:
            try:
                rows = islice(_rows(text[:4_000_000], delimiter, path), _TITLE_ROWS)
                headers = ((n, -len(cells), delimiter) for n, cells in rows if is_header(cells))
                with _long_cells():
                    found += islice(headers, 1)
            except InputError:
                continue
        return Table(path, text, min(found)[2], min(found)[0]) if found else None

    @staticmethod
    def with_columns(
        path: Path, text: str, names: Names, required: Sequence[str]
    ) -> "Table | None":
        def is_header(cells: list[str]) -> bool:
            return all(set(names[column]) & keys_of(cells) for column in required)

        table = Table.find(path, text, is_header)
        if table is not None:
            table.names = names
        return table

    @staticmethod
    def named(path: Path, text: str, names: Names, required: Sequence[str]) -> "Table":
        table = Table.with_columns(path, text, names, required)
        if table is None:
            raise InputError(
                f"{path}, line 1: found no header with the columns {', '.join(required)}"
            )
        return table

    def place(self, column: str) -> int | None:
        """Where the column is, under the first of its names that the header has."""
        simple = [simplify(name) for name in self.header]
        if set(simple).isdisjoint(self.names[column]):
            simple = [without_unit(name) for name in self.header]
        name = next((name for name in self.names[column] if name in simple), None)
        if name is not None and simple.count(name) > 1:
            # The spelling that the user gave decides; and GMNS's link_id comes before a LINKID that it came with.
            for exact in (*self.names[column][1:2], "link_id"):
                if simplify(exact) == name and self.header.count(exact) == 1:
                    return self.header.index(exact)
            raise InputError(f"{self.path}, line {self.header_line}: two columns are named {name}")
        return None if name is None else simple.index(name)

    def has(self, column: str) -> bool:
        return self.place(column) is not None

    def where(self, row: int) -> str:
        return f"{self.path}, {self.row_word} {self.lines[row]}"

    def texts(self, column: str, blanks: bool = True) -> list[str]:
        if (at := self.place(column)) is not None:
            self.used[at] = column
        texts = [""] * len(self.rows) if at is None else [cells[at] for cells in self.rows]
        if not blanks and "" in texts:
            raise InputError(f"{self.where(texts.index(''))}: {column} is blank")
        return texts

    def only(self, rows: Sequence[int]) -> "Table":
        """A table of these rows, which shares this one's record of the columns that were read."""
        part = copy.copy(self)
        part.rows = [self.rows[i] for i in rows]
        part.lines = [self.lines[i] for i in rows]
        part.__dict__["_decimal_mark"] = self._decimal_mark
        return part

    def meanings(self) -> dict[str, str | None]:
        return {name: self.used.get(i) for i, name in enumerate(self.header)}

    def unread_numbers(self) -> dict[str, Floats]:
        """The unread columns that begin with a number. A cell that holds none is NaN."""

        def number(text: str) -> float:
            try:
                return self.number(text, 0, "")
            except InputError:
                return np.nan

        found = {}
        for i, name in enumerate(self.header):
            first = next((cells[i] for cells in self.rows if cells[i]), "")
            if i not in self.used and _NUMERIC.match(first):
                known = {text: number(text) for text in {cells[i] for cells in self.rows}}
                found[name] = np.array([known[cells[i]] for cells in self.rows])
        return found

    def blank_out(self, word: str) -> None:
        """Take cells that hold this word, in any case, for blank."""
        for cells in self.rows:
            cells[:] = ["" if cell.lower() == word else cell for cell in cells]

    def is_numeric(self, column: str) -> bool:
        """Whether the column's first cell that is not blank begins as a number does."""
        at = self.place(column)
        first = next((cells[at] for cells in self.rows if at is not None and cells[at]), "0")
        return bool(_NUMERIC.match(first))

    def refuse_misspelt(self) -> None:
        """Other columns are the user's own, but one that nearly has a known name would go unused."""
        known = {name for names in self.names.values() for name in names}
        for name in self.header:
            simple = without_unit(name)
            if (
                simple not in known
                and not simple.startswith("vdf")
                and get_close_matches(simple, known, 1, 0.85)
            ):
                where = f"{self.path}, line {self.header_line}"
                raise InputError(f"{where}: unknown column {name!r}{suggestion(name, self.names)}")

    def identify(self, text: str) -> Id:
        text = text[1:] if text[:1] == "'" and text[1:].startswith(FORMULA_STARTS) else text
        text = re.sub(r"^(-?\d+),0{1,2}$", r"\1", text)
        return as_id(unicodedata.normalize("NFC", text))

    def ids(self, column: str, blanks: bool = False) -> list[Id]:
        texts = self.texts(column, blanks)
        known = {text: self.identify(text) for text in set(texts)}
        return [known[text] for text in texts]

    def flags(self, column: str) -> list[bool]:
        """A blank is false."""
        cells = self.ids(column, True)
        found = [_FLAGS.get(str(cell).lower()) for cell in cells]
        if None in found:
            row = found.index(None)
            raise InputError(
                f"{self.where(row)}: {column} is {cells[row]!r}; it must be true or false"
            )
        return found  # type: ignore[return-value]

    def numbers(self, column: str, blanks: bool = True) -> Floats:
        """A blank is NaN, where allowed. The text NaN is always refused."""
        texts = self.texts(column, blanks)
        if not any(texts):
            return np.full(len(texts), np.nan)
        return np.array(
            [self.number(text, row, column) for row, text in enumerate(texts)], dtype=float
        )

    def number(self, text: str, row: int, what: str) -> float:
        if not text:
            return np.nan
        plain = text
        if "," in text or (self.delimiter == ";" and "." in text) or not _PLAIN.fullmatch(text):
            plain = re.sub(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}\b)", "", text.replace("−", "-"))
            mark = next((m for m, pattern in _TELLING.items() if pattern.fullmatch(plain)), None)
            if _EITHER.fullmatch(plain):
                mark = self._decimal_mark
                if mark is None:
                    raise InputError(
                        f"{self.where(row)}: {what} {text!r} may have a decimal mark or a thousands "
                        "separator; write it without separators, or with a fourth decimal"
                    )
            if mark:
                plain = plain.replace("," if mark == "." else ".", "").replace(",", ".")
            if not _PLAIN.fullmatch(plain):
                raise InputError(f"{self.where(row)}: {what} is {text!r}, which is not a number")
        return float(plain)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the table's other numbers show, if they show just one."""
        cells = {cell for cells in self.rows for cell in cells}
        marks = [mark for mark, pattern in _TELLING.items() if any(map(pattern.fullmatch, cells))]
        return marks[0] if len(marks) == 1 else None


class Features(Table):
    """The attributes of a GIS layer, as the text that a CSV file would hold."""

    row_word = "feature"

    def __init__(self, path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
        self.path = path
        self.delimiter = ","
        self.header_line = 1
        self.header = list(columns)
        self.rows = [list(map(_as_cell, row)) for row in zip(*columns.values(), strict=True)]
        self.lines = list(range(1, len(self.rows) + 1))
        self.names = {}
        self.used = {}


def _as_cell(value: Any) -> str:
    if isinstance(value, list | tuple | set | np.ndarray):
        return ";".join(map(_as_cell, value))
    return "" if value is None or value != value else str(value).strip()


def write_columns(path: PathLike, table: Mapping[str, Sequence[Any]]) -> None:
    write_table(path, list(table), zip(*table.values(), strict=True))


def as_rows(table: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
