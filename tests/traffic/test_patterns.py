"""The work of each regular expression grows no faster than its text.

`re` does not count its steps, so a small matcher follows every way through the parsed pattern.
"""

import ast
import re
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import pyomo_splt
from pyomo_splt import traffic
from pyomo_splt.traffic.formats import table, text

parser = pytest.importorskip("re._parser")
compiler = pytest.importorskip("re._compiler")
STARTS = ("", "<", "1.", "LINESTRING", "toll")
REPEATED = ("1", " ", "\n", "a", " c\n", "1:1;", "<a", "(", ") ", ",000")


def patterns():
    """Those that the source spells out in a call, and those that it keeps in tables."""
    found = {pattern.pattern for pattern in table._TELLING.values()}
    found |= {pattern for about in text._MODELLING_PROGRAMS.values() for pattern in about[:2]}
    for file in Path(pyomo_splt.__file__).parent.rglob("*.py"):
        source = file.read_text("utf-8")
        for node in ast.walk(ast.parse(source if "import re\n" in source else "")):
            match node:
                case ast.Call(ast.Attribute(ast.Name("re")), [ast.Constant(str(pattern)), *_]):
                    found.add(pattern)
    return sorted(found)


@cache
def parsed(pattern):
    return parser.parse(pattern, re.IGNORECASE)


def steps(pattern, sample):
    """Count the steps of a match from the sample's start that fails only at its very end."""
    count = 0
    leaves = {}

    def follow(items, ways):
        """`ways` has the number of ways to reach each place in the sample."""
        nonlocal count
        for item in items:
            kind, parts = item
            if not ways:
                break
            count += ways.total()
            if kind is parser.SUBPATTERN:
                ways = follow(parts[-1], ways)
            elif kind is parser.BRANCH:
                ways = sum((follow(branch, ways) for branch in parts[1]), Counter())
            elif kind in (parser.MAX_REPEAT, parser.MIN_REPEAT):
                least, most, body = parts
                reached = Counter()
                for times in range(min(most, len(sample)) + 1):
                    if times >= least:
                        reached.update(ways)
                    if not (ways := follow(body, ways)):
                        break
                ways = reached
            else:
                if id(item) not in leaves:
                    leaves[id(item)] = compiler.compile(parser.SubPattern(items.state, [item]))
                matches = ((leaves[id(item)].match(sample, at), n) for at, n in ways.items())
                ways = Counter({match.end(): n for match, n in matches if match})
        return ways

    follow(parsed(pattern), Counter([0]))
    return count


def backtracks(pattern):
    return any(
        steps(pattern, start + piece * 16) > 2.5 * steps(pattern, start + piece * 8)
        for start in STARTS
        for piece in REPEATED
    )


@pytest.mark.parametrize("pattern", [r"(\s*\n)*t", r"\d+\.?\d*", r"LINESTRING\s*Z?\s*\("])
def test_the_count_shows_backtracking(pattern):
    assert backtracks(pattern)


def test_no_pattern_backtracks():
    found = patterns()
    assert len(found) > 30
    assert list(filter(backtracks, found)) == []


def test_blank_rows_above_the_header(tmp_path):
    assert not backtracks(text._MODELLING_PROGRAMS["Emme"][1])
    (tmp_path / "links.csv").write_text("\n" * 3500 + "from,to,time,capacity\n1,2,10,1000\n")
    assert traffic.read_network(tmp_path / "links.csv").links == [(1, 2)]
