"""Showing text on a stream whose encoding may lack some of its characters.

On Windows, output that is redirected to a file or a pipe has a code page such as cp1252. A character
that the stream lacks is written as Python's escape for it, so a log or a message never raises.
"""

import io
import sys
from collections.abc import Callable
from typing import TextIO


def show(text: str, stream: TextIO | None = None) -> None:
    """Write a line at once, by default to standard output."""
    stream = sys.stdout if stream is None else stream
    if stream is None:  # A program with no console has no standard output.
        return
    send(f"{text}\n", stream.write, getattr(stream, "encoding", None))
    stream.flush()


def send(text: str, write: Callable[[str], object], encoding: str | None = None) -> None:
    """Call `write`. If it cannot encode the text, escape what `encoding`, or else ASCII, lacks."""
    try:
        write(text)
    except UnicodeEncodeError:
        encoding = encoding or "ascii"
        write(text.encode(encoding, "backslashreplace").decode(encoding))


def escape_standard_streams() -> None:
    """Cover all that the process prints, such as argparse's help. Only a command may do this."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
