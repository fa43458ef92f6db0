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
WIDTH = 520
HEIGHT = 250
# The edges of the area inside the axes.
LEFT = 54
RIGHT = 504
TOP = 10
BOTTOM = 210
_MOST_POINTS = 2 * (RIGHT - LEFT)
_DOTS_UP_TO = 16
_LABEL_WIDTH = 56


@dataclass(frozen=True)
class Series:
    name: str
    points: Sequence[tuple[float, float | None]]
    style: int = 0  # picks the colour and dashes, which stay the same across charts
    flagged: Sequence[Point] = ()
    dashed: bool = False


@dataclass
class Line:
    """A series as it is drawn, in the SVG's coordinates."""

    name: str
    colour: str
    points: Sequence[Point]
    range: Sequence[Point] = ()  # for a long series, its extremes; `points` are then its local means
    dashes: str = ""
    dots: Sequence[Point] = ()
    flagged: Sequence[Point] = ()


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
    values = [y for _, y in points]
    size = math.ceil(2 * len(points) / most)
    kept = {0, len(points) - 1}
    for start in range(0, len(points), size):
        stretch = values[start : start + size]
        kept.update(start + stretch.index(extreme(stretch)) for extreme in (min, max))
    return [points[index] for index in sorted(kept)]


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
    drawn = []
    for each in series:
        if points := [(x, y) for x, y in each.points if y is not None and math.isfinite(y)]:
            drawn.append((each, points))
    if not drawn:
        return None
    xs = [x for _, points in drawn for x, _ in points]
    ys = [y for _, points in drawn for _, y in thinned(points)]

    if x_log:
        x_axis = _Axis(min(xs), max(xs), LEFT, RIGHT, log=True, margin=0.04)
        x_ticks: list[tuple[float, str]] = []
        for x in sorted(set(xs)):  # A label that would overlap the one before is left out.
            if not x_ticks or x_axis.place(x) - x_ticks[-1][0] >= _LABEL_WIDTH:
                x_ticks.append((x_axis.place(x), short(x)))
    else:
        x_axis = _Axis(min(0, *xs), max(xs), LEFT, RIGHT)
        x_ticks = x_axis.ticks(whole=all(x == int(x) for x in xs))
    positive = sorted(y for y in ys if y > 0)
    if log is None:
        log = len(positive) == len(ys) and positive[-1] > 10 * positive[len(positive) // 10]
    if log and positive:
        low = max(positive[0], positive[-1] * 1e-12)
        y_axis = _Axis(low, positive[-1], BOTTOM, TOP, log=True, margin=0.04)
        title += " (log scale)"
    else:
        y_axis = _Axis(min(0, *ys) if from_zero else min(ys), max(ys), BOTTOM, TOP, margin=0.04)

    lines = [_line(each, points, x_axis, y_axis) for each, points in drawn]
    inside = sorted({x_axis.place(mark) for mark in marks if 0 < mark <= max(xs)})
    return Chart(title, x_title, lines, x_ticks, y_axis.ticks(), inside, note)


def _line(series: Series, points: Sequence[Point], x_axis: "_Axis", y_axis: "_Axis") -> Line:
    def placed(points: Iterable[Point]) -> list[Point]:
        return [(x_axis.place(x), y_axis.place(y)) for x, y in points]

    line = Line(series.name, COLOURS[series.style % len(COLOURS)], placed(thinned(points)))
    line.dashes = _DASHES[series.style // len(COLOURS) % len(_DASHES)]
    if series.dashed:
        line.dashes = _DASHES[1]
    line.flagged = placed(thinned(series.flagged, 200))
    if len(points) <= _DOTS_UP_TO:
        line.dots = line.points
    if len(points) > _MOST_POINTS:
        size = math.ceil(4 * len(points) / _MOST_POINTS)
        stretches = (points[start : start + size] for start in range(0, len(points), size))
        line.range = line.points
        line.points = placed((fmean(x for x, _ in each), fmean(y for _, y in each)) for each in stretches)
    return line


def intervals(
    title: str, x_title: str, rows: Sequence[tuple[str, int, Sequence[float]]], note: str
) -> Chart | None:
    """A bar for each (name, style, values from low to high), one below the other, with a mark at zero."""
    if not rows:
        return None
    xs = [0, *(x for _, _, values in rows for x in values)]
    spare = 0.08 * (max(xs) - min(xs))
    axis = _Axis(min(xs) - spare, max(xs) + spare, LEFT, RIGHT)
    lines = []
    for row, (name, style, values) in enumerate(rows):
        y = round(TOP + (BOTTOM - TOP) * (row + 1) / (len(rows) + 1), 1)
        low = axis.place(values[0])
        middle = axis.place(values[len(values) // 2])
        high = axis.place(values[-1])
        bar = [(low, y - 5), (low, y + 5), (low, y), (high, y), (high, y - 5), (high, y + 5)]
        lines.append(Line(name, COLOURS[style % len(COLOURS)], bar, dots=[(middle, y)]))
    return Chart(title, x_title, lines, axis.ticks(), [], [axis.place(0)], note)


@dataclass
class _Axis:
    """Maps the values from `low` to `high` onto the coordinates from `start` to `end`."""

    low: float
    high: float
    start: int
    end: int
    log: bool = False  # `low` and `high` are then kept as powers of ten
    margin: float = 0  # the room beyond each end, as a share of the range

    def __post_init__(self) -> None:
        if self.log:
            self.low = math.log10(self.low)
            self.high = math.log10(self.high)
        if self.high - self.low <= 1e-9 * abs(self.high):  # A flat line needs room on both sides.
            self.low -= 0.1 * abs(self.low)
            self.high += 0.1 * abs(self.high) or 1
        spare = self.margin * (self.high - self.low)
        self.high += spare
        if self.log or self.low != 0:
            self.low -= spare

    def place(self, value: float) -> float:
        if self.log:
            value = math.log10(value) if value > 10**self.low else self.low
        share = (value - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self, whole: bool = False) -> list[tuple[float, str]]:
        """The place and label of each tick. With `whole`, they are at whole numbers."""
        if self.log and (decades := self.high - self.low) >= 1:
            powers = range(math.floor(self.low), min(math.ceil(self.high), 308), math.ceil(decades / 7))
            digits = [1] if decades > 2.2 else [1, 2, 5]
            values = [digit * 10.0**power for power in powers for digit in digits]
            values = [value for value in values if self.low <= math.log10(value) <= self.high]
        else:
            low, high = (10**end if self.log else end for end in (self.low, self.high))
            unit = 10.0 ** math.floor(math.log10((high - low) / 6))
            step = next(unit * factor for factor in (1, 2, 5, 10) if (high - low) / (unit * factor) <= 6.001)
            if whole:
                step = max(step, 1)
            values = [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
        return [(self.place(value), short(value, 6)) for value in values]


def short(value: float, digits: int = 3) -> str:
    """Format a number compactly, such as 1.5k, 3B or 2e-5."""
    nearly = 1 - 0.5 * 10**-digits  # the least that rounds up to 1
    if abs(value) >= 1e15 * nearly:
        return f"{value:.3g}"
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size * nearly:
            return f"{value / size:.{digits}g}{suffix}"
    if 0 < abs(value) < 1e-3:
        mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
        return f"{float(mantissa):g}e{int(power)}"
    return f"{value:.{digits}g}"
