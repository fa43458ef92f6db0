"""Write a report as one self-contained HTML file, which has no script and makes no request."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

from jinja2 import Environment, PackageLoader, StrictUndefined

from apex_composer.errors import UserError, explaining_os_errors, redacted
from apex_composer.files.atomic import write_text
from apex_composer.report import answers, charts, long_context, stages, studies, training
from apex_composer.report.run import read_runs
from apex_composer.report.tables import Result, Table, benchmark_table
from apex_composer.report.texts import texts_of
from apex_composer.runs.recipe.yaml_files import to_yaml

_SIGNATURE = b'<meta name="generator" content="apex-composer'


def _without_secrets(value: Any) -> Any:
    """Hide the secrets of any address in a value that the page shows, since a report is passed round."""
    if type(value) is str:  # not markup that the template has made
        return redacted(value)
    return value


_TEMPLATES = Environment(
    loader=PackageLoader("apex_composer.report", "."),
    autoescape=True,
    finalize=_without_secrets,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)

Section = tuple[str, Iterable[Any]]  # a heading and its blocks


@dataclass(frozen=True)
class Listing:
    block: ClassVar[str] = "listing"
    title: str
    text: str


def write_report(
    paths: Sequence[Path],
    out: Path,
    *,
    title: str | None = None,
    tables: Sequence[Table] = (),
    warnings: Sequence[str] = (),
    sections: Sequence[Section] = (),
) -> None:
    """Write the report of one run or several, finished or not. `tables` and `sections` go above the runs' own."""
    runs = read_runs(paths)
    keys = {name: text.key for text in texts_of(runs) for name in text.runs}
    all_warnings = list(warnings)
    phases = []
    domains = []
    lengthened: list[Section] = []
    answered: list[Section] = []
    staged: list[Section] = []
    for run in runs:
        prefix = suffix = ""
        if len(runs) > 1:
            prefix = f"{run.name}: "
            suffix = f": {run.name}"
        all_warnings += [prefix + text for text in (*training.warnings(run), *stages.warnings(run))]
        phases.append(training.phase_table(run, suffix))
        domains += training.by_domain(run, suffix, keys.get(run.name, "perplexity"))
        lengthened += long_context.sections(run, suffix)
        answered.append((f"Answers{suffix}", answers.blocks(run)))
        staged.append((f"Stages{suffix}", stages.blocks(run)))

    # The summary of the runs heads the page, unless other tables do.
    summary = training.summary(runs)
    curves: list[Any] = [*phases, *training.curves(runs), *domains]
    if tables:
        curves.insert(0, summary)
    parts = [*sections, ("Training", curves), *lengthened, *answered, *staged]
    parts.append(("Benchmarks", [benchmark_table(*group) for group in studies.grouped(runs, "benchmarks")]))
    for settings, results in studies.grouped(runs, "analyses"):
        parts.append((studies.analysis_title(settings), studies.analysis_blocks(results)))
    # Any of a tracker's arguments may be a secret.
    recipes = []
    for run in runs:
        named = {f"{run.name}: {phase.name}": phase.recipe for phase in run.phases} or {run.name: run.recipe}
        recipes += [
            Listing(name, to_yaml(each.model_dump(exclude={"loggers"}))) for name, each in named.items()
        ]
    parts.append(("Recipe", recipes))

    if title is None:
        title = runs[0].name if len(runs) == 1 else f"{len(runs)} runs"
    _write(out, title, list(tables) or [summary], all_warnings, parts)


def write_analysis(settings: Result, results: Sequence[Result], out: Path) -> None:
    _write(out, studies.analysis_title(settings), [], [], [("", studies.analysis_blocks(results))])


def check_out(out: Path) -> None:
    """Refuse `out` unless it is new or an earlier report, and make its folder."""
    with explaining_os_errors(f"Cannot write {out}", "Choose another --out."):
        if not out.exists():
            out.parent.mkdir(parents=True, exist_ok=True)
            return
        if out.is_file():
            with out.open("rb") as file:
                if _SIGNATURE in file.read(1024):
                    return
    raise UserError(
        f"{out} exists and is not a report. Move it, or choose another --out; nothing is overwritten."
    )


def _write(out: Path, title: str, top: list[Table], warnings: list[str], sections: list[Section]) -> None:
    check_out(out)
    filled = []
    for heading, blocks in sections:
        if kept := [block for block in blocks if block is not None]:
            filled.append((heading, kept))
    page = _TEMPLATES.get_template(
        "page.html", globals={"frame": charts, "version": version("apex-composer")}
    )
    text = page.render(title=title, top=top, warnings=warnings, sections=filled)
    with explaining_os_errors(f"Cannot write {out}", "Make room, or choose another --out."):
        # A file name that is not UTF-8 comes with lone surrogates.
        write_text(out, text.encode(errors="replace").decode())
