"""Downloading a network from *Transportation Networks for Research*."""

from pathlib import Path

from pyomo_splt.core import console, progress, values
from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import PathLike, write_bytes
from pyomo_splt.core.options import suggestion

SOURCE = "https://raw.githubusercontent.com/bstabler/TransportationNetworks/master"
TERMS = (
    "These data are from Transportation Networks for Research, by the Transportation Networks for "
    "Research Core Team (https://github.com/bstabler/TransportationNetworks). They are for academic "
    "research only, and any publication that uses them must name that source."
)
# The folder, the stem of its _net and _trips files, and its file of coordinates.
CATALOGUE = {
    "Anaheim": ("Anaheim", "Anaheim", "anaheim_nodes.geojson"),
    "Barcelona": ("Barcelona", "Barcelona", None),
    "BerlinCenter": ("Berlin-Center", "berlin-center", "berlin-center_node.tntp"),
    "Braess": ("Braess-Example", "Braess", None),
    "ChicagoSketch": ("Chicago-Sketch", "ChicagoSketch", "ChicagoSketch_node.tntp"),
    "EasternMassachusetts": ("Eastern-Massachusetts", "EMA", None),
    "SiouxFalls": ("SiouxFalls", "SiouxFalls", "SiouxFalls_node.tntp"),
    "Terrassa": ("Terrassa-Asymmetric", "Terrassa-Asym", None),
    "Winnipeg": ("Winnipeg", "Winnipeg", None),
}
# The flags that a network needs for its published optimum, and that its files do not hold.
_WEIGHTS = {"ChicagoSketch": "--toll-weight 0.02 --distance-weight 0.04"}
_LARGEST = 256 << 20
_PIECE = 64 << 10  # The bytes that are read between updates of the progress bar.


def fetch(name: str, folder: PathLike = ".", *, source: str = SOURCE) -> list[Path]:
    """Download a public test network, and print the terms on which it may be used.

    Parameters
    ----------
    name : str
        Such as "SiouxFalls" or "ChicagoSketch". An unknown name gets an error that lists them all.
    folder : path, default "."
        The files are written to ``folder/name``.
    source : str, optional
        The URL of a copy of the repository *Transportation Networks for Research*.

    Returns
    -------
    list of Path
        The network's file, the trips' file, and any file of coordinates.

    Examples
    --------
    Usually ``traffic.fetch("Braess")`` is all. Here the source is a copy on this computer.

    >>> from pathlib import Path
    >>> from pyomo_splt import traffic
    >>> copy = Path("copy", "Braess-Example").resolve()
    >>> copy.mkdir(parents=True)
    >>> for name in ("Braess_net.tntp", "Braess_trips.tntp"):
    ...     _ = (copy / name).write_text("<END OF METADATA>")
    >>> files = traffic.fetch("Braess", source=copy.parent.as_uri())
    These data are from Transportation Networks for Research...
    >>> [file.name for file in files]
    ['Braess_net.tntp', 'Braess_trips.tntp']
    """
    name = values.text(name, "name")
    folder = values.path(folder, "folder")
    source = values.text(source, "source")
    known = {key.lower(): key for key in CATALOGUE}
    key = known.get(name.lower().replace("-", ""))
    if key is None:
        raise InputError(
            f"no network is named {name!r}{suggestion(name, known)}; there are {', '.join(CATALOGUE)}"
        )
    console.show(TERMS)
    remote, stem, nodes = CATALOGUE[key]
    files = {f"{key}_{kind}.tntp": f"{stem}_{kind}.tntp" for kind in ("net", "trips")}
    # Everything arrives before anything is written, so a failure leaves no half of a network.
    folder_there = f"{source.rstrip('/')}/{remote}"
    contents = {local: _download(f"{folder_there}/{file}") for local, file in files.items()}
    for local, file in files.items():
        if b"<END OF METADATA>" not in contents[local]:
            raise InputError(f"{file} from {source} is no TNTP file")
    if nodes:
        try:
            contents[f"{key}_node{Path(nodes).suffix}"] = _download(f"{folder_there}/{nodes}")
        except InputError as error:
            console.show(f"The network comes without coordinates, which only maps need: {error}")
    if key in _WEIGHTS:
        console.show(f"The published optimum of {key} needs {_WEIGHTS[key]}.")
    for local, data in contents.items():
        write_bytes(Path(folder, key, local), data)
    return [Path(folder, key, local) for local in contents]


def _download(url: str) -> bytes:
    import http.client  # These are slow to import, and seldom needed.
    import urllib.request

    try:
        with urllib.request.urlopen(url, timeout=30) as reply:
            length = reply.headers.get("Content-Length")
            data = bytearray()
            with progress.Bar("bytes") as bar:
                while len(data) <= _LARGEST and (piece := reply.read(_PIECE)):
                    data += piece
                    bar.show(len(data), url.rpartition("/")[2])
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"cannot download {url}: {error}") from None
    if len(data) > _LARGEST or (length is not None and str(len(data)) != length):
        raise InputError(
            f"cannot download {url}: it was cut short, or is over {_LARGEST >> 20} MiB"
        )
    return bytes(data)
