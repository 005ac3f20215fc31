"""What counts of each input, when a study asks whether a run's inputs have changed.

Every field counts unless it is set aside here or declared with `compare=False`, so a new field is
covered without a word. What is set aside only says where the data came from: moving a file, or
saving it again, must not cost a run.
"""

from dataclasses import replace

from pyomo_splt.core.digests import digest
from pyomo_splt.traffic.data.demand import DEFAULT_USE, Demand
from pyomo_splt.traffic.data.network import COLUMNS, Network
from pyomo_splt.traffic.data.network_data import Movement
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.formats.table import Table
from pyomo_splt.traffic.outputs.writing import Wanted
from pyomo_splt.traffic.studies.runs import Run


def of_network(network: Network) -> object:
    data = replace(
        network.data,
        movements=_without_places(network.data.movements),
        formulas={name: formula.text for name, formula in network.data.formulas.items()},
    )
    provenance = network.provenance
    # A class's toll column, or a skim's, may go by the file's own name for a column of numbers.
    own_names = [
        (theirs, ours)
        for meanings in provenance.columns.values()
        for theirs, ours in meanings.items()
        if ours in COLUMNS
    ]
    return {
        "network": replace(network, data=data),
        "order of zones": list(network.zones or ()),
        "own names": own_names,
        # These two decide how turns, counts and changes are read.
        "mappings": provenance.mappings,
        "encoding": provenance.encoding,
    }


def of_demand(demand: Demand) -> object:
    return demand


def of_changes(table: Table) -> object:
    """An added link without an id is named after its row's distance from the header."""
    lines = [line - table.header_line for line in table.lines]
    return vars(table) | {"path": None, "header_line": 0, "lines": lines}


def run_digest(run: Run, base: Run | None) -> str:
    """`base` is the run on which this one pivots, if it does."""
    keywords = dict(run.keywords)
    if isinstance(keywords.get("turns"), Parsed):
        keywords["turns"] = _without_places(keywords["turns"].rows)
    outputs = {
        name: value.rows if isinstance(value, Parsed) else _listed(value)
        for name, value in run.outputs._asdict().items()
        if value is not Wanted._field_defaults[name]
    }
    # The default use reads "auto", but gives way to a use of the class's own name.
    has_default_use = [isinstance(each.use, type(DEFAULT_USE)) for each in run.classes]
    return digest(
        vars(run) | {"keywords": keywords, "outputs": outputs, "key": None, "notes": None},
        has_default_use,
        base and base.digest,
    )


def _listed(value: object) -> object:
    """The value with lists in place of pandas's series, whose repr leaves out rows."""
    if isinstance(value, list | tuple):
        return [_listed(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _without_places(movements: list[Movement]) -> list[Movement]:
    return [row._replace(where="") for row in movements]
