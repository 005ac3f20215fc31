"""Writing several demands to one file."""

from collections.abc import Mapping

from pyomo_splt.core import values
from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.files import PathLike
from pyomo_splt.traffic.data import demand as demands
from pyomo_splt.traffic.data.demand import DemandSource
from pyomo_splt.traffic.data.ids import printable
from pyomo_splt.traffic.data.matrices import write_trips
from pyomo_splt.traffic.formats.reading import read_demand
from pyomo_splt.traffic.formats.table import simplify
from pyomo_splt.traffic.formats.tables import PAIR_NAMES


def write_demand(path: PathLike, matrices: Mapping[str, DemandSource]) -> None:
    """Write several demands to one file, which has all their zones.

    Parameters
    ----------
    path : path
        A name that ends in ".omx" gives a matrix for each demand, and one in ".csv" a column.
    matrices : mapping
        For each name, a demand as `read_demand` takes it. A TNTP file's own demand multiplier
        is applied to its trips.

    Returns
    -------
    None
        ``read_demand(path, matrix=name)`` reads each demand back.

    Examples
    --------
    >>> from pyomo_splt import traffic
    >>> am = traffic.read_demand({("home", "work"): 50})
    >>> traffic.write_demand("day.omx", {"am": am, "pm": 0.8 * am.T})
    >>> traffic.read_demand("day.omx", matrix="pm").to_dict()
    {('work', 'home'): 40.0}
    """
    file = values.path(path, "path")
    given = values.mapping(matrices, "matrices", "a mapping of names to demands")
    if not given:
        raise OptionError("matrices must hold at least one demand")
    names = [values.label(name, "each name in matrices") for name in given]
    _check_names(names, are_columns=file.suffix.lower() == ".csv")
    parts = demands.on_shared_zones([read_demand(source) for source in given.values()])
    write_trips(file, dict(zip(names, map(demands.multiplied_out, parts), strict=True)))


def _check_names(names: list[str], are_columns: bool) -> None:
    """Refuse a name by which `read_demand` would not find its matrix."""
    taken = {*PAIR_NAMES["origin"], *PAIR_NAMES["destination"]} if are_columns else set()
    for name in names:
        key = simplify(name) if are_columns else name
        if key in ("", ".") or "/" in key or printable(name) != name:
            raise OptionError(f"{name!r} cannot be the name of a matrix in this file")
        if key in taken:
            raise OptionError(f"the name {name!r} would be taken for another one in this file")
        taken.add(key)
