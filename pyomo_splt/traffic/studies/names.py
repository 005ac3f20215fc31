"""The folders and columns that a study names after its scenarios, periods and classes."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from pyomo_splt.core.errors import OptionError

# Some system refuses these in a folder's name. Dots go too, so that no folder takes the name of a file.
_UNSAFE = re.compile(
    r'[\x00-\x1f<>:"/\\|?*%]|^[. ]|[. ]$|\.(?=(?:json|html|csv|svg)$)', re.IGNORECASE
)
# Windows keeps these names for devices, with any extension.
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)", re.IGNORECASE)
_LONGEST_NAME = 255  # Bytes in a folder's name, on the common file systems.

# A period and a class, of which None stands for all.
FlowPart = tuple[str | None, str | None]


def folder_name(name: str) -> str:
    """A name that Linux, macOS and Windows all accept, and that no other name is turned into."""
    safe = _without_unsafe_characters(name)
    return _escape(safe[0]) + safe[1:] if _DEVICE.match(safe) else safe


def _without_unsafe_characters(name: str) -> str:
    return _UNSAFE.sub(lambda found: _escape(found[0]), name)


def _escape(character: str) -> str:
    return f"%{ord(character):02X}"


def folder_in(study: Path, *names: str) -> str:
    """The folder of a scenario, or of a scenario's period, relative to the study's.

    Release 0.5.1 did not escape the names of devices. A folder that it wrote is used where it is.
    """
    parts: list[str] = []
    for name in names:
        released = _without_unsafe_characters(name)
        is_kept = _DEVICE.match(released) and study.joinpath(*parts, released).is_dir()
        parts.append(released if is_kept else folder_name(name))
    return "/".join(parts)


def folder_faults(names: Iterable[str], kind: str) -> list[str]:
    """Why any of these names of a `kind`, scenario or period, cannot have a folder of its own."""
    faults = []
    seen: dict[str, str] = {}
    for name in names:
        why = _why_no_folder(folder_name(name))
        # macOS takes a letter with an accent for the letter followed by the accent.
        other = seen.setdefault(_caseless(name), name)
        if other != name:
            why = f"some systems take it for {other!r}"
        if why:
            faults.append(f"the {kind} {name!r} cannot name a folder: {why}")
    return faults


def _caseless(name: str) -> str:
    """Unicode's canonical caseless form. Folding the case can undo a normalisation."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).casefold())


def _why_no_folder(name: str) -> str | None:
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        return "it is not valid Unicode"
    if size > _LONGEST_NAME:
        return f"it takes {size} bytes, and the most is {_LONGEST_NAME}"
    return None


def flow_columns(classes: Mapping[str, Sequence[str]]) -> dict[str, FlowPart]:
    """The columns of daily.csv that divide the day's flow, given each period's classes.

    Raises if two parts would get one name.
    """
    columns: list[tuple[str, FlowPart]] = [(f"flow_{period}", (period, None)) for period in classes]
    pairs = [(period, name) for period, names in classes.items() for name in names]
    class_names = dict.fromkeys(name for _, name in pairs)
    if len(class_names) > 1:
        for name in class_names:
            prefix = "flow_class" if name in classes else "flow"
            columns.append((f"{prefix}_{name}", (None, name)))
        columns += [(f"flow_{period}_{name}", (period, name)) for period, name in pairs]
    found: dict[str, FlowPart] = {}
    for column, part in columns:
        if found.setdefault(column, part) != part:
            raise OptionError(
                f"the column {column} of daily.csv would hold both {_describe(found[column])} "
                f"and {_describe(part)}; rename one of them"
            )
    return found


def _describe(part: FlowPart) -> str:
    period, name = part
    if name is None:
        return f"period {period!r}"
    return f"class {name!r}" if period is None else f"class {name!r} in period {period!r}"
