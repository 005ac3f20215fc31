"""The lines that links follow on a map, and their well-known text and binary."""

import re
import struct
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Floats, Ints, offsets
from pyomo_splt.traffic.data.network import Network

Line = Floats | None  # Rows of x and y.
_LINE_TEXT = re.compile(
    r"\s*(?:SRID=\d+;)?(?:MULTI)?LINESTRING\s*(?:(?:ZM?|M)\s*)?\((.*)\)\s*", re.I | re.S
)
_LINE = 2
_MULTILINE = 5


class Shapes(NamedTuple):
    """Line i has the points `ptr[i]` up to `ptr[i + 1]`, and none if it is not known."""

    ptr: Ints
    points: Floats

    @staticmethod
    def of(lines: Sequence[Line]) -> "Shapes":
        known = [line for line in lines if line is not None]
        counts = [0 if line is None else len(line) for line in lines]
        return Shapes(offsets(counts), np.concatenate([np.zeros((0, 2)), *known]))

    @staticmethod
    def straight(places: Floats, tail: Ints, head: Ints) -> "Shapes":
        ends = places[np.column_stack([tail, head])]
        known = np.isfinite(ends).all(axis=(1, 2))
        return Shapes(offsets(2 * known), ends[known].reshape(-1, 2))

    @staticmethod
    def on_map(network: Network) -> "Shapes":
        """Each link's own shape, or else the straight line between its nodes."""
        at = network.coordinates
        nowhere = (np.nan, np.nan)
        places = np.array([at.get(node, nowhere) for node in network.nodes], float)
        straight = Shapes.straight(places, network.tail, network.head)
        if network.data.shapes is None:
            return straight
        pairs = zip(network.data.shapes, straight.lines(), strict=True)
        return Shapes.of([plain if shape is None else shape for shape, plain in pairs])

    def lines(self) -> list[Line]:
        return [self.points[a:b] if b > a else None for a, b in pairwise(self.ptr.tolist())]


def oriented(network: Network, link: int, line: Floats, backward: bool) -> Floats:
    """Turn a shape to run from its link's tail. The nodes' places tell how, and else `backward` does."""
    start = network.coordinates.get(network.nodes[network.tail[link]])
    end = network.coordinates.get(network.nodes[network.head[link]])
    if start is not None and end is not None and start != end:
        backward = bool((line[-1] - line[0]) @ np.subtract(end, start) < 0)
    return line[::-1] if backward else line


def attach(network: Network, lines: Sequence[Line], backward: Ints | None = None) -> None:
    """Give the links these shapes, each turned to run from its link's tail."""
    if all(line is None for line in lines):
        return
    shapes = list(lines)
    for link, line in enumerate(lines):
        if line is not None:
            shapes[link] = oriented(network, link, line, backward is not None and backward[link])
    network.data.shapes = shapes


def place_ends(network: Network) -> None:
    """Put each node where the shapes of its links end."""
    for line, (tail, head) in zip(network.data.shapes or (), network.links, strict=False):
        if line is not None:
            network.coordinates[tail] = tuple(line[0].tolist())
            network.coordinates[head] = tuple(line[-1].tolist())


def _checked(points: Floats) -> Line:
    return points[:, :2] if len(points) > 1 and np.isfinite(points[:, :2]).all() else None


def from_text(text: str) -> Line:
    found = _LINE_TEXT.fullmatch(text)
    try:
        cells = re.sub("[()]", " ", found[1]).split(",") if found else []
        points = np.array([cell.split()[:2] for cell in cells], float)
    except ValueError:
        return None
    return _checked(points) if points.shape[1:] == (2,) else None


def to_text(line: Line) -> str:
    """Return a line's well-known text, or nothing if there is no line."""
    if line is None:
        return ""
    points = ", ".join(f"{x!r} {y!r}" for x, y in line.tolist())
    return f"LINESTRING ({points})"


def from_texts(texts: Sequence[str], where: Callable[[int], str], notes: list[str]) -> list[Line]:
    lines = [from_text(text) if text else None for text in texts]
    if bad := [i for i, line in enumerate(lines) if line is None and texts[i]]:
        notes.append(
            f"{where(bad[0])}: the geometry is no LINESTRING, so {len(bad):,} links have no shape"
        )
    return lines


def from_binary(data: bytes | None) -> Line:
    """The parts of a multiple line are joined. Any other kind of geometry has no shape."""
    if not data:
        return None
    parts = []
    at = 0
    left = 1
    try:
        while left:
            order = "<" if data[at] else ">"
            (code,) = struct.unpack_from(order + "I", data, at + 1)
            at += 9 if code & 0x20000000 else 5  # PostGIS puts a reference system here.
            (count,) = struct.unpack_from(order + "I", data, at)
            extra, kind = divmod(code & 0xFFFF, 1000)
            width = 2 + (extra + 1) // 2 + (code >> 30).bit_count()
            at = at + 4
            left = left - 1
            if kind == _MULTILINE:
                left += count
            elif kind == _LINE:
                parts.append(
                    np.frombuffer(data, order + "f8", count * width, at).reshape(-1, width)
                )
                at += 8 * count * width
            else:
                return None
        return _checked(np.concatenate(parts).astype(float))
    except (struct.error, ValueError, IndexError):
        return None


def to_binary(line: Line) -> bytes | None:
    if line is None:
        return None
    return struct.pack("<BII", 1, _LINE, len(line)) + line.astype("<f8").tobytes()
