"""Opening a table from any source: a CSV file, a frame, Parquet, a .dbf or a GIS layer."""

import os
from collections.abc import Mapping
from pathlib import Path

from pyomo_splt.core import values
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.formats import columns, frames, gis
from pyomo_splt.traffic.formats.columns import Form
from pyomo_splt.traffic.formats.hints import OTHER_FILES
from pyomo_splt.traffic.formats.table import Table
from pyomo_splt.traffic.formats.text import read_text


def is_table(source: object) -> bool:
    """Whether the source is a path or a frame."""
    return isinstance(source, str | os.PathLike) or frames.is_frame(source)


def name_of(source: object, what: str) -> Path:
    """What messages call the source: a file's path, or for a frame such words as "the counts"."""
    if not is_table(source):
        raise values.refusal(source, what, "a file or a frame")
    return Path(f"the {what}") if frames.is_frame(source) else values.path(source, what)


def open_layer(
    source: object, what: str, encoding: str | None, kind: str = ""
) -> gis.GisLayer | None:
    """The cells and shapes of a frame or a GIS file; or None for any other file.

    Of several layers, the one named `what` is read, or else the one with shapes of this `kind`.
    """
    name = name_of(source, what)
    if frames.is_frame(source):
        return frames.as_layer(source, str(name))
    if gis.recognise(name):
        return gis.read_layer(name, None, encoding, kind, preferred=what)
    return None


def open_table(
    source: object, what: str, encoding: str | None, mapping: Mapping[str, str], *forms: Form
) -> Table:
    """The source's table, in the first of these forms that fits.

    `what` is the keyword that gave the source, such as "counts". `mapping` has the user's names
    for its columns.
    """
    layer = open_layer(source, what, encoding)
    if layer is not None:
        return in_form(layer.table, what, mapping, *forms)
    path = name_of(source, what)
    subject = what if what in OTHER_FILES else "a link"  # Other tables have a link's columns.
    return columns.load(path, read_text(path, encoding), mapping, subject, *forms)


def in_form(table: Table, what: str, mapping: Mapping[str, str], *forms: Form) -> Table:
    """Give a layer's table the names of the first form that fits."""
    for names, required in forms:
        table.names = columns.renamed(names, mapping, what)
        if all(map(table.has, required)):
            columns.check_mapped(table, mapping)
            return table
    columns.set_names(table, forms[0][0], mapping, what)  # It raises if the mapping is at fault.
    wanted = ", or ".join(dict.fromkeys(", ".join(required) for _, required in forms))
    raise InputError(
        f"{table.path}: expected the columns {wanted}, but found {', '.join(table.header) or 'none'}"
    )
