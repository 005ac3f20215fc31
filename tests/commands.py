"""Running the command on a folder of `cases`."""

import csv
import json
import shutil
import sys
import sysconfig
from pathlib import Path

from pyomo_splt.cli import main


def program(name, module):
    """Return the words that run an installed script, or its module where there is no script."""
    script = shutil.which(name, path=sysconfig.get_path("scripts"))
    return [script] if script else [sys.executable, "-m", module]


def assign(arguments=".", column="flow"):
    """One column of the links, and the notes."""
    assert main(["assign", *arguments.split(), "--quiet"]) == 0
    with open("results/links.csv") as file:
        values = [float(row[column]) for row in csv.DictReader(file)]
    return values, " ".join(json.loads(Path("results/summary.json").read_text("utf-8"))["notes"])
