"""Where each phase lies among a project's batches, and the schedule and the stages that run through it.

Batches are counted from the project's first. A schedule runs on until a phase gives its own `scheduler`. A method's
stages run on as far as the schedule does, or until the method's keys change. Both are fixed when they begin. If the
phases ahead change after that, what is left is stretched over them, so that the rate never jumps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import takewhile
from typing import Any, NamedTuple

from apex_composer.errors import UserError
from apex_composer.runs.recipe.changes import trains_the_same
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.secrets import public_keys
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.recipe.times import parse_time


@dataclass(frozen=True)
class Course:
    """One phase's place in its project. Each time is a number of batches done."""

    name: str
    begin: int
    end: int
    schedule: list[int]  # its start, its corners from the end of the warm-up on, and its end
    keeps_rate: bool  # whether `optimizer.lr: auto` is the rate that the phase before has found
    stage_edges: list[int]
    rewarm: int
    assess_rows: int
    recipe: Recipe

    def record(self) -> dict[str, Any]:
        """Return what a config.yaml stores of the phase. Any of a tracker's arguments may be a secret."""
        return {**vars(self), "recipe": public_keys(self.recipe) | {"loggers": {}}}

    @classmethod
    def of(cls, record: dict[str, Any], place: str) -> "Course":
        values: dict[str, Any] = {**record, "recipe": Draft(((place, record["recipe"]),)).recipe()}
        return cls(**values)


@dataclass(frozen=True, kw_only=True)
class PhaseTimeline(Timeline):
    """The timeline of a phase. `max_duration` and `dur` are its own, and the rest comes from its course."""

    course: Course

    @property
    def begin(self) -> int:
        return self.course.begin

    @property
    def stage_edges(self) -> list[int]:
        return self.course.stage_edges

    @property
    def rewarm(self) -> int:
        return self.course.rewarm

    @property
    def assess_rows(self) -> int:
        return self.course.assess_rows

    @property
    def schedule(self) -> list[int]:
        return self.course.schedule

    def check(self) -> None:
        self.check_rows()
        if self.is_last:
            self.check_skips()


class Unplaced(NamedTuple):
    """A phase that has not begun, with the timeline that it would have as a run by itself."""

    name: str
    has_scheduler: bool
    timeline: Timeline


def lay_out(begun: Sequence[Course], ahead: Sequence[Unplaced], begin: int) -> list[Course]:
    """Return the course of every phase. Those that have `begun` stay as they are, or else the first has `begin`."""
    courses = list(begun)
    for number, phase in enumerate(ahead):
        before = None
        if courses:
            before = courses[-1]
            begin = before.end
        on_schedule = [phase, *takewhile(lambda later: not later.has_scheduler, ahead[number + 1 :])]
        try:
            courses.append(_course(on_schedule, before, begin))
        except UserError as error:
            raise UserError(f"Phase `{phase.name}`: {error}") from None
    return courses


def _course(on_schedule: Sequence[Unplaced], before: Course | None, begin: int) -> Course:
    """Return the course of the first of some phases that share a schedule."""
    phase = on_schedule[0]
    recipe = phase.timeline.recipe
    scheduled = _joined(on_schedule)
    staged = _joined(list(takewhile(lambda each: _stages_alike(recipe, each.timeline.recipe), on_schedule)))
    going_on = None  # the phase before, if its schedule has not ended
    if before and not phase.has_scheduler and before.schedule[-1] > begin:
        going_on = before

    if going_on:
        schedule = list(map(round, _stretched(going_on.schedule, begin, scheduled.length)))
    else:
        scheduled.check_schedule()
        schedule = [begin + batch for batch in scheduled.schedule]

    if going_on and _stages_alike(going_on.recipe, recipe) and max(going_on.stage_edges, default=0) > begin:
        coming = _stretched([edge for edge in going_on.stage_edges if edge > begin], begin, staged.length)
        edges = [edge for edge in going_on.stage_edges if edge <= begin] + sorted(set(map(math.ceil, coming)))
        rewarm = going_on.rewarm
    else:
        staged.check_stages()
        edges = [begin + edge for edge in staged.stage_edges]
        rewarm = staged.rewarm

    # A method that goes on has chosen its first units, unless it was still waiting for its `start`.
    has_chosen = before and trains_the_same(before.recipe, recipe) and min(before.stage_edges or [0]) <= begin
    assess_rows = 0
    if edges[:1] == [begin] and not has_chosen:
        assess_rows = staged.assess_rows
    keeps_rate = bool(going_on and _bears_the_same_rate(going_on.recipe, recipe))
    end = begin + phase.timeline.length
    return Course(phase.name, begin, end, schedule, keeps_rate, edges, rewarm, assess_rows, recipe)


def _stages_alike(one: Recipe, other: Recipe) -> bool:
    return (one.method, one.train_only) == (other.method, other.train_only)


def _bears_the_same_rate(earlier: Recipe, later: Recipe) -> bool:
    """Tell whether a rate that `auto` found holds on. It was found for what trained, and for how that was stepped."""
    keys = {"name", "lr", "embedding_lr_scale"}
    steps_alike = earlier.optimizer.model_dump(include=keys) == later.optimizer.model_dump(include=keys)
    return steps_alike and trains_the_same(earlier, later)


def _stretched(times: Sequence[int], begin: int, length: int) -> list[Fraction]:
    """Scale times about `begin`, so that the last comes `length` batches after it."""
    return [begin + Fraction((time - begin) * length, times[-1] - begin) for time in times]


@dataclass(frozen=True, kw_only=True)
class _Joined(Timeline):
    """Consecutive phases as one run with the first one's keys. Each turns its own part of a time into batches."""

    phases: Sequence[Unplaced]

    @property
    def length(self) -> int:
        return sum(phase.timeline.length for phase in self.phases)

    @property
    def described(self) -> str:
        names = " and ".join(f"`{phase.name}`" for phase in self.phases)
        return f"the {self.length} batches of {names}"

    def _exact(self, time: str, *, from_end: bool = False) -> Fraction:
        value, unit = parse_time(time)
        if unit == "dur":
            return value * self.length
        timelines = [phase.timeline for phase in self.phases]
        if from_end:
            timelines.reverse()
        done = 0
        for timeline in timelines[:-1]:
            held = timeline.length / timeline.batches_a_unit(time)
            if value <= held:
                return done + value * timeline.batches_a_unit(time)
            value -= held
            done += timeline.length
        return done + value * timelines[-1].batches_a_unit(time)


def _joined(phases: Sequence[Unplaced]) -> _Joined:
    first = phases[0].timeline
    return _Joined(first.recipe, first.seq_len, first.rows, first.full_rows, phases=phases)
