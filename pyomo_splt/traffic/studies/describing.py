"""What a scenario was given, in a few lines for study.json and the study's page."""

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass

from pyomo_splt.traffic.studies.definitions import Scenario
from pyomo_splt.traffic.studies.reading import DemandFile


def described(scenario: Scenario) -> list[str]:
    """Return a line for each of a scenario's own tables, demands and settings, under its keyword."""
    given: dict[str, object] = {}
    if scenario.changes:
        given["changes"] = scenario.changes
    for period, tables in scenario.period_changes.items():
        given[f"period_changes.{period}"] = tables
    for period, demand in scenario.demand.items():
        given[f"demand.{period}"] = demand
    given |= {name: value for name, value in scenario.settings.items() if name != "outputs"}
    return [f"{name} = {_shown(value)}" for name, value in given.items()]


def _shown(value: object) -> str:
    """Show a number or a word as it is, a file by its name, and anything large by its kind."""
    if isinstance(value, DemandFile):
        value = value.path
    if isinstance(value, os.PathLike):
        return os.path.basename(value)
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or isinstance(value, str | int | float):
        return str(value)
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value)) or "none"
    if isinstance(value, Mapping) and all(isinstance(text, str) for text in value.values()):
        return ", ".join(f"{name}: {text}" for name, text in value.items())
    if is_dataclass(value):
        parts = {member.name: getattr(value, member.name) for member in fields(value)}
        short = [
            f"{name}={part}" for name, part in parts.items() if isinstance(part, str | int | float)
        ]
        return f"{type(value).__name__}({', '.join(short)})"
    return "data in memory"
