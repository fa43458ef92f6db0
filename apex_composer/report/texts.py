"""Which runs were measured on the same held-out text, and so may share a column or a chart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from apex_composer.report.run import Run
from apex_composer.runs import upgrade
from apex_composer.runs.verdict import before_of

UNITS = {"perplexity": "perplexity", "bits_per_byte": "bits a byte"}


@dataclass(frozen=True)
class Text:
    """A held-out text, with the runs that were measured on its tokens and weigh its domains alike."""

    runs: list[str]  # their names
    key: str  # of the figure in their logs that is shown
    title: str


def texts_of(runs: Sequence[Run]) -> list[Text]:
    """The runs' held-out texts. Several are shown in bits a byte, which does not depend on the size of a token."""
    measured = [run for run in runs if run.evals and before_of(run.evals).get("domains")]
    checksums = upgrade.held_out_checksums([dict(before_of(run.evals)) for run in measured])
    groups: dict[Any, list[Run]] = {}
    for run, by_domain in zip(measured, checksums, strict=True):
        shares = before_of(run.evals).get("shares", {}) if len(by_domain) > 1 else {}
        fingerprint = frozenset((checksum, shares.get(name)) for name, checksum in by_domain.items())
        groups.setdefault(fingerprint, []).append(run)
    if len(groups) < 2:
        return [Text([run.name for run in runs], "perplexity", "Held-out perplexity")]
    texts = []
    for number, group in enumerate(groups.values(), 1):
        key = "perplexity"
        if all(run.evals[0].get("bits_per_byte") for run in group):
            key = "bits_per_byte"
        texts.append(Text([run.name for run in group], key, f"Held-out text {number}, {UNITS[key]}"))
    return texts
