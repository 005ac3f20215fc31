"""Running the command on a folder of `cases`."""

import csv
import json
from pathlib import Path

from pyomo_splt.cli import main


def assign(arguments=".", column="flow"):
    """One column of the links, and the notes."""
    assert main(["assign", *arguments.split(), "--quiet"]) == 0
    with open("results/links.csv") as file:
        values = [float(row[column]) for row in csv.DictReader(file)]
    return values, " ".join(json.loads(Path("results/summary.json").read_text())["notes"])
