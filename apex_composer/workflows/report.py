"""The `report` command, and keeping a run's own report in step with what is measured on it."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path
from apex_composer.report.results import KINDS, Kind, keep, result_files
from apex_composer.runs.folder import RunFolder

log = logging.getLogger(__name__)

REPORT = "report.html"


def report(runs: Sequence[Path], out: Path | None = None) -> Path:
    from apex_composer.report.page import write_report  # late, as `train` imports this file to report a typo

    runs = [user_path(run) for run in runs]
    out = out or (runs[0] / REPORT if len(runs) == 1 else Path(REPORT))
    write_report(runs, out)
    return out


def report_is_current(run: RunFolder) -> bool:
    page = run.path / REPORT
    ending = run.export if run.export.exists() else run.log("metrics")
    sources = [ending, *(path for kind in KINDS for path in result_files(run, kind))]
    return page.exists() and all(path.stat().st_mtime_ns <= page.stat().st_mtime_ns for path in sources)


def file_results(
    kind: Kind, settings: Mapping[str, Any], results: Iterable[tuple[RunFolder | None, Mapping[str, Any]]]
) -> None:
    """Each run gets its own results and those of models that are no run's, and a fresh report."""
    results = list(results)
    for run in dict.fromkeys(owner for owner, _ in results if owner):
        try:
            for owner, result in results:
                if owner in (run, None):
                    keep(run, kind, settings, result, own=owner == run)
            report([run.path])
        except (OSError, UserError) as error:  # someone else's run, say: the figures are printed all the same
            log.warning("The report of %s does not get these results: %s", run.path, error)
