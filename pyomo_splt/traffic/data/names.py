"""Comparing names in any alphabet, whatever their case and however their accents are stored."""

import re
import unicodedata
from collections.abc import Collection

_PUNCTUATION = re.compile("[^a-z0-9]")
_FOOTNOTES = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_DOTTED_I = "i\N{COMBINING DOT ABOVE}"  # What the Turkish İ becomes in lower case.


def lowered(name: object) -> str:
    """Return the name in lower case, with each accent joined to its letter."""
    return unicodedata.normalize("NFC", str(name).lower())


# For each column of a link table, the names that it goes by, as `simplify` leaves them.
LINK_NAMES = {
    "from": ("from", "fromnodeid", "fromnode", "initnode", "anode", "tail", "source"),
    "to": ("to", "tonodeid", "tonode", "termnode", "bnode", "head", "target"),
    "link_id": ("linkid", "id"),
    "free_flow_time": ("freeflowtime", "fftt", "fft", "time", "traveltime"),
    "capacity": ("capacity", "cap"),
    "alpha": ("alpha", "b"),
    "beta": ("beta", "power"),
    "length": ("length", "distance"),
    "toll": ("toll",),
    "preload": ("preload",),
    "max_flow": ("maxflow", "hardcapacity"),
    "delay": ("delay", "vdf"),
}


def simplify(name: object) -> str:
    """Return the key by which names are matched: their letters and digits, or else their symbols."""
    return letters_and_digits(name) or caseless(name).strip()


def caseless(name: object) -> str:
    """Return a key that names share if they differ only in case or in their Unicode form."""
    folded = unicodedata.normalize("NFKD", str(name)).casefold()
    return unicodedata.normalize("NFC", folded.replace(_DOTTED_I, "i"))


def letters_and_digits(name: object) -> str:
    """Return the caseless name without its spaces, punctuation and symbols."""
    text = str(name)
    if text.isascii():
        return _PUNCTUATION.sub("", text.lower())
    # Marks stay with the letters and numbers, since many alphabets write their vowels as marks.
    kept = (
        character
        for character in unicodedata.normalize("NFC", text)
        if unicodedata.category(character)[0] in "LMN" and character not in _FOOTNOTES
    )
    return caseless("".join(kept))


def spelling_among(wanted: str, names: Collection[str]) -> str:
    """Return the one name that is `wanted` but for case or Unicode form, or else `wanted` itself."""
    for key in (lambda name: unicodedata.normalize("NFC", name), caseless):
        alike = [name for name in names if key(name) == key(str(wanted))]
        if len(alike) == 1:
            return alike[0]
    return wanted
