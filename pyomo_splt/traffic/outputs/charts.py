"""The report's charts, as SVG."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np

from pyomo_splt.core.solution import Iteration
from pyomo_splt.traffic.data.ids import printable
from pyomo_splt.traffic.outputs.counts import GOOD_GEH, Validation


def convergence(history: Sequence[Iteration], end: tuple[int, float | None] | None = None) -> str:
    """Draw the relative gap at each iteration.

    A row describes an iteration's start, so a run that stopped early also gives its `end`: its iterations and gap.
    """
    rows = [row for row in history if math.isfinite(row.gap)]
    if end and end[1] is not None and math.isfinite(end[1]):
        rows = [row for row in rows if row.iteration < end[0]]
        rows.append(Iteration(end[0], math.nan, math.nan, None, end[1], certified=True))
    if not rows:
        return "<p>No iteration was completed.</p>"
    logs = np.log10([max(row.gap, 1e-16) for row in rows])
    low = math.floor(logs.min())
    high = math.floor(logs.max()) + 1
    first = rows[0].iteration
    last = rows[-1].iteration

    def y(level: float) -> float:
        return 10 + 190 * (high - level) / (high - low)

    parts = [
        f'<path d="M45 {y(level):.0f}H490" stroke="#e3e7eb"/>'
        f'<text x="40" y="{y(level) + 4:.0f}" text-anchor="end">1e{level}</text>'
        for level in range(high, low - 1, -math.ceil((high - low) / 8))
    ]
    points = [
        (45 + 445 * (row.iteration - first) / (last - first or 1), y(level))
        for row, level in zip(rows, logs, strict=True)
    ]
    parts.append(
        f'<polyline fill="none" stroke="#1f6fb2" points="{" ".join(f"{a:.1f},{b:.1f}" for a, b in points)}"/>'
    )
    parts += [
        f'<circle cx="{a:.1f}" cy="{b:.1f}" r="3" stroke="#1f6fb2" fill="{"#1f6fb2" if row.certified else "#fff"}"/>'
        for row, (a, b) in zip(rows, points, strict=True)
    ]
    parts.append(
        f'<text x="45" y="220">iteration {first}</text><text x="490" y="220" text-anchor="end">{last}</text>'
    )
    return (
        f'<svg id="convergence" role="img" aria-label="Relative gap" viewBox="0 0 500 226">{"".join(parts)}</svg>'
        "<p>The relative gap at each iteration. Hollow points are estimates.</p>"
    )


def scatter(fit: Validation) -> str:
    """Draw the flows against the counts. The drawing also stands alone as a file."""
    most = float(max(fit.count.max(), fit.flow.max())) or 1.0
    unit = 10.0 ** math.floor(math.log10(most / 2))
    step = unit * next(k for k in (1, 2, 5) if most <= 6 * k * unit)
    ticks = np.arange(math.ceil(most / step) + 1) * step
    r_squared = fit.summary()["r_squared"]
    scale = 400 / ticks[-1]
    parts = [
        f'<path d="M70 {410 - at:.0f}h400M{70 + at:.0f} 10v400" stroke="#e3e7eb"/>'
        f'<text x="64" y="{414 - at:.0f}" text-anchor="end">{tick:,.10g}</text>'
        f'<text x="{70 + at:.0f}" y="428" text-anchor="middle">{tick:,.10g}</text>'
        for tick, at in zip(ticks, scale * ticks, strict=True)
    ]
    names = [
        f"{link}, {name}" if name else link
        for link, name in zip(fit.links, fit.classes, strict=True)
    ]
    parts += [
        f'<circle cx="{70 + scale * count:.1f}" cy="{410 - scale * flow:.1f}" r="3" fill-opacity="0.7" '
        f'fill="{"#1f6fb2" if geh < GOOD_GEH else "#e8771f"}"><title>{escape(printable(link))}: count {count:,.0f}, '
        f"flow {flow:,.0f}, GEH {geh:.1f}</title></circle>"
        for link, count, flow, geh in zip(names, fit.count, fit.flow, fit.geh, strict=True)
    ]
    caption = "" if r_squared is None else f"R² = {r_squared:.4f}. "
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" id="counts" role="img" aria-label="Flows against counts" '
        'viewBox="0 -14 500 469" font-family="sans-serif" font-size="11" fill="#55616e">'
        f'<rect y="-14" width="500" height="469" fill="#fff"/>{"".join(parts)}'
        '<path d="M70 410L470 10" stroke="#55616e"/>'
        f'<text x="70" y="0">{caption}Orange: GEH of {GOOD_GEH} or more.</text>'
        '<text x="270" y="448" text-anchor="middle">Count</text>'
        '<text transform="translate(12 210) rotate(-90)" text-anchor="middle">Assigned vehicles</text></svg>'
    )
