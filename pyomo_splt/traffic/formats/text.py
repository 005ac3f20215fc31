"""Reading a text file however it was saved."""

import codecs
import re
from pathlib import Path

from pyomo_splt.core.errors import InputError

_LARGEST = 8 << 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\xd0\xcf\x11\xe0": "a workbook",
}
_FOREIGN = {
    b"SQLite format 3": "an SQLite database, such as a GeoPackage",
    b"PAR1": "a Parquet file",
    b"\x00\x00\x27\x0a": "a shapefile",
    b"\x89HDF": "an HDF5 file",
    b"fgb\x03": "a FlatGeobuf file",
    b"!table": "a MapInfo file",
}
_BY_SUFFIX = {
    ".aem": "an AequilibraE matrix (.aem)",
    ".xml": "XML",
    **{f".{name.lower()}": f"{name}, a kind of XML" for name in ("GML", "KML", "KMZ", "GPX")},
    **dict.fromkeys((".osm", ".pbf"), "an OpenStreetMap extract, of which OSMnx can make a graph"),
    **dict.fromkeys((".feather", ".arrow", ".arrows"), "an Arrow file"),
    ".mif": "a MapInfo file",
    ".dxf": "a DXF drawing",
    ".mdb": "an Access database",
    ".vrt": "a GDAL virtual layer",
}
# For each: the names of its binary files, what its text files begin with, and what to export.
_MODELLING_PROGRAMS = {
    "Emme": (
        r"^emmebank$|\.(emx|nwp|mdf)$",
        r"\A([^\S\n]*(c.*)?\n)*t +(nodes|links|matrices|turns|modes)\b",
        "export the network as a shapefile or its links as CSV, and matrices as OMX",
    ),
    "Cube": (
        r"\.(net|mat|trp|skm)$",
        r"\A.{0,8}(NET|MAT) PGM=",
        "export the links as CSV, DBF or a shapefile, and matrices as OMX",
    ),
}
_XML = re.compile(r"[\W]*?<(\?xml|!doctype|[\w:]+(\s+[\w:]+=|>\s*<[\w:]+[\s>/]))", re.IGNORECASE)


def refuse_foreign(path: Path) -> None:
    """Name a format that is not read."""
    start = read_bytes(path, 16)
    for program, (names, text, advice) in _MODELLING_PROGRAMS.items():
        is_text = b"\0" not in read_bytes(path, 1024)
        if re.search(text, glimpse(path)) or (re.search(names, path.name.lower()) and not is_text):
            raise InputError(
                f"{path}: the file is in a format of {program}, which is not read here; {advice}"
            )
    kind = next((kind for magic, kind in _FOREIGN.items() if start.startswith(magic)), None)
    if path.suffix.lower() in _BY_SUFFIX:
        kind = _BY_SUFFIX[path.suffix.lower()]
    elif _XML.match(glimpse(path).lstrip("ï»¿")):
        kind = "XML"
    if kind:
        raise InputError(
            f"{path}: the file is {kind}, which is not read here; export it as CSV, or a matrix as OMX"
        )


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        if path.stat().st_size > _LARGEST and most < 0:
            raise InputError(f"{path}: the file is past the limit of {_LARGEST >> 30} GiB")
        with open(path, "rb") as file:
            return file.read(most)
    except FileNotFoundError:  # The systems' own words for this differ.
        raise InputError(f"{path}: No such file or directory") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _encoding_of(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even = data[0:400:2].count(0)
    odd = data[1:400:2].count(0)
    if max(even, odd) <= len(data[:400]) / 5:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def glimpse(path: Path) -> str:
    """The start of the file, decoded well enough to tell its format."""
    data = read_bytes(path, 16384)
    return data.decode(_encoding_of(data) or "latin-1", "replace")


def unless_utf8(path: Path, encoding: str | None) -> str | None:
    """Return the encoding for a file whose format demands UTF-8: none, unless the file breaks that rule."""
    if encoding is None:
        return None
    try:
        read_bytes(path).decode("utf-8")
    except UnicodeDecodeError:
        return encoding
    return None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, with every line ending as "\\n". A mark in the file overrides `encoding`."""
    refuse_foreign(path)
    data = read_bytes(path)
    for magic, kind in _PACKED.items():
        if data.startswith(magic):
            raise InputError(f"{path}: the file is {kind}; unpack it, or save it as CSV")
    encoding = _encoding_of(data) or encoding or "utf-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not a known encoding") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the text is not {encoding}; save it as UTF-8, or name its "
            "encoding, as in --encoding cp1252"
        ) from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text.rstrip("\0"):
        raise InputError(
            f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: the file is not text"
        )
    return text.rstrip("\0\x1a").replace("\ufeff", "")
