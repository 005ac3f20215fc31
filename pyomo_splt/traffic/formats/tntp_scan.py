"""A quick scan of a large TNTP demand that is plainly written. Any other is left to the reader that explains."""

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints
from pyomo_splt.core.jit import kernel

_ORIGIN = np.frombuffer(b"Origin", np.uint8)
_POWERS = np.array([float(10**k) for k in range(16)])
_DIGITS = 15  # So many are exact in a double, and one division then rounds as `float` does.
_NEWLINE, _SPACE, _TAB, _POINT, _COLON, _SEMICOLON, _ZERO = b"\n \t.:;0"
_ZONE, _DESTINATION, _SEPARATOR, _TRIPS, _FIRST_ORIGIN = range(5)  # What may come next.


@kernel
def _scan(text: Ints, line: int, origins: Ints, ends: Ints, trips: Floats, lines: Ints) -> int:
    """Returns the number of entries, or -1."""
    count = 0
    zones = 0
    i = 0
    wanted = _FIRST_ORIGIN
    while i < len(text):
        byte = text[i]
        i = i + 1
        if byte in (_SPACE, _TAB):
            continue
        if (byte == _NEWLINE and wanted == _FIRST_ORIGIN) or (
            byte in (_NEWLINE, _SEMICOLON) and wanted == _DESTINATION
        ):
            line += byte == _NEWLINE
        elif byte == _COLON and wanted == _SEPARATOR:
            wanted = _TRIPS
        elif byte == _ORIGIN[0] and wanted in (_DESTINATION, _FIRST_ORIGIN):
            for letter in _ORIGIN[1:]:
                if i == len(text) or text[i] != letter:
                    return -1
                i += 1
            wanted = _ZONE
        elif _ZERO <= byte < _ZERO + 10 and wanted in (_ZONE, _DESTINATION, _TRIPS):
            number = 0
            digits = 0
            point = -1
            i = i - 1
            while i < len(text) and (
                _ZERO <= text[i] < _ZERO + 10 or (text[i] == _POINT and point < 0)
            ):
                if text[i] == _POINT:
                    point = digits
                else:
                    number = 10 * number + (text[i] - _ZERO)
                    digits = digits + 1
                i += 1
            if digits > _DIGITS or (wanted != _TRIPS and (point >= 0 or number >= 2**31)):
                return -1
            if wanted == _ZONE:
                origins[zones], zones, wanted = number, zones + 1, _DESTINATION
            elif wanted == _DESTINATION and count < len(trips):
                ends[0, count] = origins[zones - 1]
                ends[1, count] = number
                lines[count] = line
                wanted = _SEPARATOR
            elif wanted == _TRIPS and (
                i == len(text) or text[i] <= _SPACE or text[i] == _SEMICOLON
            ):
                trips[count] = number / _POWERS[digits - point if point >= 0 else 0]
                count = count + 1
                wanted = _DESTINATION
            else:
                return -1
        else:
            return -1
    return count if wanted == _DESTINATION else -1


def scan(body: str, line: int) -> tuple[Ints, Ints, Floats, Ints] | None:
    """The zones of the "Origin" lines, and each entry's two zones, trips and line."""
    entries = body.count(":")
    text = np.frombuffer(body.encode("ascii", "replace"), np.uint8)
    origins = np.empty(body.count("O"), np.int32)
    lines = np.empty(entries, np.int32)
    ends = np.empty((2, entries), np.int32)
    trips = np.empty(entries)
    return (
        (origins, ends, trips, lines)
        if _scan(text, line, origins, ends, trips, lines) == entries
        else None
    )
