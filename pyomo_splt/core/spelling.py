"""Suggesting the name that the user may have meant."""

import difflib
import re
from collections.abc import Iterable

_NEAR = 0.7  # The least share of two names' letters that must match.
# What other solvers call our options, without case or punctuation. A name may go by two of ours.
_OTHER_SOLVERS = {
    ("rel_gap", "gap"): ("mipgap", "miprelgap", "ratiogap", "optcr", "tol", "tolerance", "relgap"),
    ("abs_gap",): ("mipgapabs", "mipabsgap", "absmipgap", "allowablegap", "optca"),
    ("feasibility_tol",): ("feastol", "primalfeasibilitytolerance", "constrvioltol"),
    ("time_limit",): (
        "maxtime",
        "maxcputime",
        "maxwalltime",
        "tmlim",
        "seconds",
        "reslim",
        "timeout",
    ),
    ("iteration_limit",): ("maxiter", "maxiters", "maxiterations", "maxit", "iterlim"),
    ("threads",): ("njobs", "ncpus", "cores", "processors"),
    ("algorithm",): ("method", "lpmethod"),
    ("tee",): ("verbose", "printlevel", "outputflag", "logtoconsole"),
}


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return " (did you mean ...?)" with a known name, or nothing if none is likely to be meant."""
    meant = _meant(str(word).lower(), list(known))
    return f" (did you mean {meant!r}?)" if meant else ""


def _meant(word: str, known: list[str]) -> str | None:
    """Return the name that other solvers have this word for, or else one that is spelt nearly so."""
    plain = re.sub(r"[\W_]", "", word)
    for ours, theirs in _OTHER_SOLVERS.items():
        offered = [name for name in ours if name in known]
        if plain in theirs and offered:
            return offered[0]
    near = difflib.get_close_matches(word, known, n=1, cutoff=_NEAR)
    # In a short name, two swapped letters are already a large share.
    shuffled = [name for name in known if sorted(name) == sorted(word)]
    return next(iter(near + shuffled), None)
