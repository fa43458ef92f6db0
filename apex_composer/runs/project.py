"""A project: the runs of a recipe's phases, side by side in its `out_dir`.

The config of each phase that has begun holds the courses of all up to it. So the latest one says all that a job
must know of the past, and the earlier phases' folders and data may be gone.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from apex_composer.errors import UserError
from apex_composer.files.atomic import move_into_place
from apex_composer.runs.checkpoints import CheckpointStore, Keep, checkpoint_name, open_checkpoint
from apex_composer.runs.folder import CONFIG, RunFolder
from apex_composer.runs.phase_list import PhaseList, read_phase_list
from apex_composer.runs.recipe.changes import resume_conflicts
from apex_composer.runs.recipe.course import Course, Unplaced, lay_out
from apex_composer.runs.recipe.phases import Phase
from apex_composer.runs.recipe.secrets import require_secrets
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.remote import RemoteStore, newest_phase
from apex_composer.runs.start import Start, find_start, folder_of, resolve


@dataclass(frozen=True)
class Project:
    phases: Sequence[Phase]

    @property
    def names(self) -> list[str]:
        return [phase.name for phase in self.phases]

    @property
    def folder(self) -> RunFolder:
        """The project's `out_dir`. Like a run's, it has a lock, a status, the model and the report."""
        return RunFolder(self.run(self.names[0]).path.parent)

    def phase(self, name: str) -> Phase:
        return self.phases[self.names.index(name)]

    def run(self, name: str) -> RunFolder:
        return folder_of(self.phase(name).recipe())

    @property
    def finished(self) -> bool:
        listed = read_phase_list(self.folder.path)
        return bool(listed and list(listed.ends) == self.names and self.run(listed.last).finished)

    def current(self) -> str:
        """Return the latest phase that has begun in `out_dir`, or else the first. Refuse changes to those that have."""
        folder = self.folder
        listed = read_phase_list(folder.path)
        if (folder.path / CONFIG).is_file():
            raise UserError(
                f"`out_dir` {folder.path} holds a run without phases. To add some to it, choose another `out_dir`, "
                f"give `load_path={folder.path}`, and list only the new phases."
            )
        if not listed and not any((self.run(name).path / CONFIG).exists() for name in self.names):
            folder.stored()  # which refuses a folder that has another program's outputs
        begun: list[Course] = []
        for name in dict.fromkeys([*self.names, *(listed.ends if listed else ())]):
            run = RunFolder(folder.path / name)
            if stored := run.stored():
                courses = stored.courses()
                if [course.name for course in courses[-1:]] != [name]:
                    raise UserError(
                        f"{run.path} holds another run. Choose another `out_dir`, or rename the phase."
                    )
                if not (run.has_ended or CheckpointStore(run.checkpoints).listed()):
                    courses.pop()  # It begins again, and so is laid out again.
                begun = max(begun, courses, key=len)
        self._check_unchanged(begun, folder.path)
        return self.names[max(len(begun) - 1, 0)]

    def _check_unchanged(self, begun: Sequence[Course], place: object) -> None:
        """Refuse a recipe whose first phases are not those that have begun."""
        names = [course.name for course in begun]
        remedy = "Only a phase that has not begun can change. Undo that, or choose another `out_dir`."
        if names != self.names[: len(names)]:
            raise UserError(f"{place} has begun the phases {', '.join(names)}, so they come first. {remedy}")
        for course in begun:
            recipe = self.phase(course.name).recipe(course.recipe.model_dump())
            if conflicts := resume_conflicts(course.recipe, recipe):
                raise UserError(
                    f"In phase `{course.name}` of {place}, {'; '.join(conflicts.values())}. {remedy}"
                )

    def start_of(self, name: str, lock: ExitStack | None) -> Start:
        """Return one phase's start. With a `lock`, its folder is locked there, and checkpoints may be downloaded."""
        if lock:
            lock.enter_context(self.run(name).locked())
        return replace(find_start(resolve(self.phase(name)), fetch=bool(lock)), phase=name)

    def find_start(self, lock: ExitStack | None) -> Start:
        """Return the start of the first phase that has work left, with the courses of those that have begun."""
        name = self.current()
        if lock and (url := self.phases[0].recipe().save_folder):
            url = url.rpartition("/")[0]
            uploaded = newest_phase(url) or name
            if uploaded not in self.names:
                raise UserError(
                    f"{url} holds a phase `{uploaded}`. Put it back, or choose another `save_folder`."
                )
            name = max(name, uploaded, key=self.names.index)
        start = self.start_of(name, lock)
        begun = []
        if start.own and start.stored:
            begun = start.stored.courses()
            if [course.name for course in begun[-1:]] != [name]:
                raise UserError(
                    f"{start.recipe.save_folder} holds another run. Choose another `save_folder`."
                )
            self._check_unchanged(begun, self.folder.path)
        run = self.run(name)
        if run.has_ended:
            if not start.own or not start.checkpoint:
                raise UserError(
                    f"{run.path} has finished and has no checkpoint, so no phase can follow it. Start a new "
                    "project in another `out_dir`, with its exported model as `model.name_or_path`."
                )
            if start.checkpoint.batch == begun[-1].end and name != self.names[-1]:
                start = self.start_of(self.names[len(begun)], lock)
        return replace(start, courses=tuple(begun))

    def starts_from(self, first: Start) -> list[Start]:
        """Return a start for each phase from `first` on, so that all can be checked now.

        The later ones will begin at checkpoints that do not exist yet. Until then, the model of `first` stands in.
        """
        starts = [first]
        for phase in self.phases[self.names.index(str(first.phase)) + 1 :]:
            recipe = resolve(phase).recipe
            require_secrets(recipe)
            starts.append(Start(recipe, first.checkpoint, weights_only=True, phase=phase.name))
        return starts

    def laid_out(self, starts: Sequence[Start], timelines: Sequence[Timeline]) -> list[Start]:
        """Give those starts the courses of all phases. `timelines` has the one that each would have by itself."""
        ahead = []
        for start, timeline in zip(starts, timelines, strict=True):
            if not start.own:
                phase = self.phase(str(start.phase))
                with naming(start):
                    timeline.check_rows()
                    timeline.batches(start.recipe.max_duration)  # which refuses tokens for rows that differ
                ahead.append(Unplaced(phase.name, phase.has_scheduler, timeline))
        first = starts[0]
        courses = tuple(lay_out(first.courses, ahead, first.resumed.batch if first.resumed else 0))
        return [replace(start, courses=courses) for start in starts]

    def take_up(self, start: Start) -> None:
        """Record that a phase is about to train. `hf` is the last phase's model, so an earlier one's moves aside."""
        assert start.phase
        folder = self.folder
        folder.require_kept()
        earlier = read_phase_list(folder.path)
        if earlier and earlier.last != self.names[-1] and folder.export.exists():
            (folder.path / earlier.last).mkdir(exist_ok=True)
            move_into_place(folder.export, folder.path / earlier.last / folder.export.name)
        PhaseList(folder.path, {course.name: course.end for course in start.courses}, start.phase).write()
        folder.note("running", batches=start.courses[-1].end)
        exported = self.run(self.names[-1]).export
        if exported.exists() and not folder.export.exists():  # The phases after it have been taken out again.
            move_into_place(exported, folder.export)

    def finish(self) -> None:
        """End the project, once its last phase has ended."""
        if self.run(self.names[-1]).kept_no_weights:
            for run in map(self.run, self.names[:-1]):
                if run.checkpoints.exists():
                    run.finish_without_weights()
        self.folder.note("finished")


def hand_over(timeline: Timeline) -> None:
    """End a phase that another follows. It exports nothing, and keeps only its last checkpoint, if that is whole."""
    recipe = timeline.recipe
    folder = folder_of(recipe)
    last = open_checkpoint(folder.checkpoints / checkpoint_name(timeline.total))
    keep = Keep(min(recipe.save_num_checkpoints_to_keep, 1), timeline.branch_point)
    folder.require_kept()
    CheckpointStore(folder.checkpoints).tidy(keep)
    if recipe.save_folder:
        RemoteStore(recipe.save_folder).complete(last.path, keep)
    folder.note("finished")


@contextmanager
def naming(start: Start) -> Iterator[None]:
    """Say in a refusal which phase it is about."""
    try:
        yield
    except UserError as error:
        raise UserError(f"Phase `{start.phase}`: {error}") from None
