"""A table that has been read against a network's links, which its reader then takes in place of the file."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Parsed:
    rows: Any
    notes: list[str]

    def give(self, notes: list[str]) -> Any:
        notes += self.notes
        return self.rows
