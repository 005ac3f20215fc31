"""The units of a network's lengths and speeds."""

from typing import NamedTuple

MILE = 1609.344
METRES = {
    "mile": MILE,
    "mi": MILE,
    "kilometer": 1e3,
    "kilometre": 1e3,
    "km": 1e3,
    "meter": 1.0,
    "metre": 1.0,
    "m": 1.0,
    "foot": 0.3048,
    "feet": 0.3048,
    "ft": 0.3048,
}
METRES_AN_HOUR = {"mph": MILE, "kph": 1e3, "kmh": 1e3, "kmph": 1e3, "ms": 3600.0, "mps": 3600.0}


class Units(NamedTuple):
    """The units of the columns `length` and `free_speed`. With no names they are taken to agree."""

    length: str = ""
    speed: str = ""

    @property
    def sizes(self) -> tuple[float, float]:
        """The two units in metres, and in metres an hour."""
        return METRES.get(self.length, 1.0), METRES_AN_HOUR.get(self.speed, 1.0)

    def __str__(self) -> str:
        if not self.length:
            return "length and free_speed in units that agree, such as miles and mph"
        return f"length in {self.length} and free_speed in {self.speed}"
