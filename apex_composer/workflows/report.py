"""The `report` command, and the updating of a run's report after `eval` or `analyze`."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path
from apex_composer.report.results import FORMAT_VERSION, KINDS, Kind, result_files, store_result
from apex_composer.report.tables import Result
from apex_composer.runs.folder import RunFolder

log = logging.getLogger(__name__)

REPORT = "report.html"


def report(runs: Sequence[Path], out: Path | None = None) -> Path:
    from apex_composer.report.page import write_report  # here, so that `train` refuses bad input quickly

    runs = [user_path(run) for run in runs]
    if out is None:
        out = RunFolder(runs[0]).report if len(runs) == 1 else Path(REPORT)
    write_report(runs, out)
    return out


def report_is_current(run: RunFolder) -> bool:
    """Whether a finished run has a report that was written after its end, and after each of its stored results."""
    if not run.report.exists():
        return False
    sources = [run.export if run.export.exists() else run.log("metrics")]
    if run.status.exists():
        sources.append(run.status)
    for kind in KINDS:
        sources += result_files(run, kind)
    return all(path.stat().st_mtime_ns <= run.report.stat().st_mtime_ns for path in sources)


def file_results(
    kind: Kind, settings: Result, owners: Sequence[RunFolder | None], results: Sequence[Result]
) -> dict[str, Any]:
    """Store in each run its own results and those of any plain model beside it, and return what --json prints."""
    for run in dict.fromkeys(filter(None, owners)):
        try:
            for owner, result in zip(owners, results, strict=True):
                if owner in (run, None):
                    store_result(run, kind, settings, result, own=owner == run)
            report([run.path])
        except (OSError, UserError) as error:  # someone else's run, say: the figures are printed all the same
            log.warning("The report of %s does not get these results: %s", run.path, error)
    return {"version": FORMAT_VERSION, "settings": settings, "models": results}
