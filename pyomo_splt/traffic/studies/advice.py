"""Advice in a study's own words. The readers' messages name flags of `assign`, which a study takes as keys."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyomo_splt.core.errors import SpltError
from pyomo_splt.core.files import write_text
from pyomo_splt.traffic.outputs import maps

_SWITCHES = "two-way|drop-unreachable|blank-as-zero|listed-turns-only|ban-u-turns|through-zones"
_WITH_VALUES = (
    "nodes|zones|zone-nodes|crs|layer|snap|encoding|lane-capacity|length-unit|speed-unit|matrix|"
    "origin-column|destination-column|first-through-node|toll-weight|distance-weight|classes"
)
# A flag stands after a space, unlike two hyphens within a file's name. The first pattern that fits is applied.
_REWORDINGS = (
    (r"--delay \(or `delays`\)", "the key delays"),
    (r"--column ([^\s=]+)=([^\s,;]*)", 'columns = {{ "{0}" = "{1}" }}'),
    (r"--no-(through-zones)", "{key} = false"),
    (rf"--({_SWITCHES})", "{key} = true"),
    (r"--(zone-nodes|encoding) (ids|cp1252)", '{key} = "{1}"'),
    (rf"--({_WITH_VALUES})", "the key {key}"),
)


def reworded(message: str) -> str:
    """Replace the flags in a message by the keys of a study's file, which are also its keywords in Python."""
    for pattern, wording in _REWORDINGS:

        def key_for(flag: re.Match[str], wording: str = wording) -> str:
            parts = flag.groups()
            return wording.format(*parts, key=parts[0].replace("-", "_") if parts else "")

        message = re.sub(rf"(?<!\S){pattern}(?![\w-])", key_for, message)
    return message


def reworded_page(html: str) -> str:
    """Reword the advice that a page gives of its own accord."""
    return html.replace(maps.NO_MAP, reworded(maps.NO_MAP))


def reword_report(path: Path) -> None:
    """Reword a run's page, if the run has one."""
    if path.is_file():
        write_text(path, reworded_page(path.read_text("utf-8")))


@contextmanager
def rewording_errors() -> Iterator[None]:
    """Reword the message of any error of ours that the block raises."""
    try:
        yield
    except SpltError as error:
        error.args = (reworded(str(error)),)
        raise
