"""Line charts as coordinates for the page's SVG."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import ClassVar

Point = tuple[float, float]

# Okabe and Ito's colours, which people with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("", "6 3", "2 2")
WIDTH, HEIGHT = 520, 250
LEFT, RIGHT, TOP, BOTTOM = 54, 504, 10, 210
_MOST_POINTS = 2 * (RIGHT - LEFT)
_DOTS_UP_TO = 16
_LABEL_WIDTH = 56


@dataclass(frozen=True)
class Series:
    name: str
    points: Sequence[tuple[float, float | None]]
    style: int = 0  # picks the colour and dashes, which stay the same across charts
    flagged: Sequence[Point] = ()


@dataclass(frozen=True)
class Line:
    name: str
    colour: str
    dashes: str
    points: str
    range: str  # for a long series, its extremes; `points` are then its local means
    dots: list[Point]
    flagged: list[Point]


@dataclass(frozen=True)
class Chart:
    block: ClassVar[str] = "chart"
    title: str
    x_title: str
    lines: list[Line]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    marks: list[float]
    note: str


def thinned(points: Sequence[Point], most: int = _MOST_POINTS) -> list[Point]:
    """Thin the points to about `most`, keeping the ends and each stretch's extremes so that no spike is lost."""
    if len(points) <= most:
        return list(points)
    values, size = [y for _, y in points], math.ceil(2 * len(points) / most)
    kept = {0, len(points) - 1}
    for start in range(0, len(points), size):
        stretch = values[start : start + size]
        kept.update(start + stretch.index(extreme(stretch)) for extreme in (min, max))
    return [points[index] for index in sorted(kept)]


def means(points: Sequence[Point], most: int = _MOST_POINTS // 4) -> list[Point]:
    size = math.ceil(len(points) / most)
    stretches = (points[start : start + size] for start in range(0, len(points), size))
    return [(fmean(x for x, _ in stretch), fmean(y for _, y in stretch)) for stretch in stretches]


def minus_first(series: Sequence[Series]) -> list[Series]:
    """Each series minus the first, wherever both have a value at the same x."""
    first = {x: y for x, y in series[0].points if y is not None}
    return [
        replace(each, points=[(x, y - first[x]) for x, y in each.points if y is not None and x in first])
        for each in series
    ]


def chart(
    title: str,
    x_title: str,
    series: Iterable[Series],
    *,
    marks: Iterable[float] = (),
    note: str = "",
    from_zero: bool = False,
    log: bool | None = False,
    x_log: bool = False,
) -> Chart | None:
    """Lay out a line chart, or return None without points. `log=None` picks a log scale if there are outliers."""
    finite = [
        (each, [(x, y) for x, y in each.points if y is not None and math.isfinite(y)]) for each in series
    ]
    drawn = [
        (each, thinned(points), means(points) if len(points) > _MOST_POINTS else None)
        for each, points in finite
        if points
    ]
    if not drawn:
        return None
    xs, ys = ([point[axis] for _, points, _ in drawn for point in points] for axis in (0, 1))
    positive = sorted(y for y in ys if y > 0)
    if log is None:
        log = len(positive) == len(ys) and positive[-1] > 10 * positive[len(positive) // 10]
    log = bool(log and positive)
    if x_log:
        x_axis = _Axis(min(xs), max(xs), LEFT, RIGHT, log=True, margin=0.04)
    else:
        x_axis = _Axis(min(0, *xs), max(xs), LEFT, RIGHT, whole=all(x == int(x) for x in xs))
    if log:
        y_axis = _Axis(
            max(positive[0], positive[-1] * 1e-12), positive[-1], BOTTOM, TOP, log=True, margin=0.04
        )
    else:
        y_axis = _Axis(min(0, *ys) if from_zero else min(ys), max(ys), BOTTOM, TOP, margin=0.04)

    def placed(points: Iterable[Point]) -> list[Point]:
        return [(x_axis.place(x), y_axis.place(y)) for x, y in points]

    def path(points: Iterable[Point]) -> str:
        return " ".join(f"{x:g},{y:g}" for x, y in placed(points))

    lines = [
        Line(
            each.name,
            COLOURS[each.style % len(COLOURS)],
            _DASHES[each.style // len(COLOURS) % len(_DASHES)],
            path(trend or points),
            path(points) if trend else "",
            placed(points) if len(points) <= _DOTS_UP_TO else [],
            placed(thinned(each.flagged, 200)),
        )
        for each, points, trend in drawn
    ]
    inside = sorted({x_axis.place(mark) for mark in marks if 0 < mark <= max(xs)})
    x_ticks = _apart([(x_axis.place(x), short(x)) for x in sorted(set(xs))]) if x_log else x_axis.ticks()
    return Chart(
        title + (" (log scale)" if log else ""), x_title, lines, x_ticks, y_axis.ticks(), inside, note
    )


def _apart(ticks: Sequence[tuple[float, str]]) -> list[tuple[float, str]]:
    """Drop the ticks whose labels would overlap the one before."""
    kept = list(ticks[:1])
    for place, text in ticks[1:]:
        if place - kept[-1][0] >= _LABEL_WIDTH:
            kept.append((place, text))
    return kept


def intervals(
    title: str, x_title: str, rows: Sequence[tuple[str, int, Sequence[float]]], note: str
) -> Chart | None:
    """A bar for each (name, style, values from low to high), one below the other, with a mark at zero."""
    if not rows:
        return None
    xs = [0, *(x for _, _, values in rows for x in values)]
    spare = 0.08 * (max(xs) - min(xs))
    axis, lines = _Axis(min(xs) - spare, max(xs) + spare, LEFT, RIGHT), []
    for row, (name, style, values) in enumerate(rows):
        y = round(TOP + (BOTTOM - TOP) * (row + 1) / (len(rows) + 1), 1)
        low, high = axis.place(values[0]), axis.place(values[-1])
        bar = [(low, y - 5), (low, y + 5), (low, y), (high, y), (high, y - 5), (high, y + 5)]
        points, middle = " ".join(f"{x:g},{y:g}" for x, y in bar), (axis.place(values[len(values) // 2]), y)
        lines.append(Line(name, COLOURS[style % len(COLOURS)], "", points, "", [middle], []))
    return Chart(title, x_title, lines, axis.ticks(), [], [axis.place(0)], note)


@dataclass
class _Axis:
    low: float
    high: float
    start: int
    end: int
    log: bool = False
    whole: bool = False
    margin: float = 0

    def __post_init__(self) -> None:
        low, high = (math.log10(self.low), math.log10(self.high)) if self.log else (self.low, self.high)
        if high - low <= 1e-9 * abs(high):
            low, high = low - 0.1 * abs(low), high + (0.1 * abs(high) or 1)
        spare = self.margin * (high - low)
        self.low, self.high = low if low == 0 and not self.log else low - spare, high + spare

    def place(self, value: float) -> float:
        if self.log:
            value = max(math.log10(value), self.low) if value > 0 else self.low
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)

    def ticks(self) -> list[tuple[float, str]]:
        low, high = self.low, self.high
        if self.log and high - low >= 1:
            powers = range(math.floor(low), min(math.ceil(high), 308), math.ceil((high - low) / 7))
            rounds = (
                first * 10.0**power for power in powers for first in ((1,) if high - low > 2.2 else (1, 2, 5))
            )
            return [(self.place(v), short(v)) for v in rounds if low <= math.log10(v) <= high]
        if self.log:
            low, high = 10**low, 10**high
        unit = 10.0 ** math.floor(math.log10((high - low) / 6))
        step = next(unit * factor for factor in (1, 2, 5, 10) if (high - low) / (unit * factor) <= 6.001)
        step = max(step, 1) if self.whole else step
        values = [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
        return [(self.place(value), short(value, 6)) for value in values]


def short(value: float, digits: int = 3) -> str:
    """Format a number compactly, such as 1.5k, 3B or 2e-5."""
    for size, suffix in ((1e15, None), (1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size * (1 - 0.5 * 10**-digits):
            return f"{value / size:.{digits}g}{suffix}" if suffix else f"{value:.3g}"
    if 0 < abs(value) < 1e-3:
        mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
        return f"{float(mantissa):g}e{int(power)}"
    return f"{value:.{digits}g}"
