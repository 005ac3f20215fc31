"""Finding the units of a network's lengths and speeds, and whether the times that follow are sane."""

from pathlib import Path

import numpy as np

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.units import METRES, METRES_AN_HOUR, Units
from pyomo_splt.traffic.formats.table import Table, simplify
from pyomo_splt.traffic.formats.text import read_text

_SANE_MINUTES = (0.002, 60.0)  # For the median link.
_SANE_KPH = (2.0, 250.0)


def find_units(
    given: Units, config: Path | None = None, encoding: str | None = None, taplite: bool = False
) -> Units:
    """The user's units come first, then config.csv's, then TAPLite's metres and km/h."""
    stated = config and _read_config(config, encoding)
    stated = stated or (Units("m", "kph") if taplite else Units())
    length = _known(given.length, METRES, "length_unit") or stated.length
    speed = _known(given.speed, METRES_AN_HOUR, "speed_unit") or stated.speed
    if bool(length) != bool(speed):
        raise InputError(
            f"{config or 'the network'} gives no units, so name both length_unit and speed_unit"
        )
    return Units(length, speed)


def absurdities(units: Units, minutes: Floats, speed: Floats) -> list[str]:
    """Return notes on the links' free-flow times, and on their speeds in these units."""
    to_kph = units.sizes[1] / 1e3 if units.speed else 1.0
    found = []
    for values, scale, (low, high), what in (
        (minutes, 1.0, _SANE_MINUTES, "link takes {:.3g} minutes"),
        (speed, to_kph, _SANE_KPH, "free_speed is {:.3g}"),
    ):
        known = values[np.isfinite(values) & (values > 0)]
        if len(known) and not low <= scale * np.median(known) <= high:
            found.append(
                f"the median {what.format(np.median(known))}, with {units}; if those units are "
                "wrong, give --length-unit and --speed-unit, or mend config.csv"
            )
    return found


def _known(text: str, units: dict[str, float], where: str) -> str:
    name = next((n for n in (simplify(text), simplify(text).removesuffix("s")) if n in units), "")
    if text and not name:
        raise InputError(f"{where} is {text!r}; use one of {', '.join(units)}")
    return name


def _read_config(path: Path, encoding: str | None) -> Units | None:
    def is_header(cells: list[str]) -> bool:
        return bool({"longlength", "speed"} & set(map(simplify, cells)))

    table = Table.find(path, read_text(path, encoding), is_header) if path.exists() else None
    if table is None or not table.rows:
        return None
    table.names = {"long_length": ("longlength",), "speed": ("speed",)}
    table.blank_out("nan")
    texts = [table.texts(column)[0] for column in table.names]
    if not any(texts):
        return None
    pairs = zip(texts, (METRES, METRES_AN_HOUR), table.names, strict=True)
    return Units(
        *(_known(t or " ", units, f"{table.where(0)}: {name}") for t, units, name in pairs)
    )
