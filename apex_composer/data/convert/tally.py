"""The counts of what has been read: in one part, or in all parts so far."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from apex_composer.data.read.selection import LeftOut
from apex_composer.errors import UserError

MOST_DOMAINS = 256
MOST_REMARKS = 1000


@dataclass
class Counts:
    """A domain's counts, under the names that `manifest.Domain` has for them."""

    documents_read: int = 0
    bytes_read: int = 0
    tokens_read: int = 0
    documents_truncated: int = 0
    documents_dropped: int = 0
    tokens_cut: int = 0
    documents_removed: int = 0
    tokens_removed: int = 0

    def merge(self, other: "Counts") -> None:
        for name, count in vars(other).items():
            setattr(self, name, getattr(self, name) + count)

    def stream_tokens(self, added: int) -> int:
        """The tokens that are to be written, if each document gets `added` more."""
        documents = self.documents_read - self.documents_dropped - self.documents_removed
        return self.tokens_read - self.tokens_cut - self.tokens_removed + documents * added


@dataclass
class Tally:
    """What some records held. The domains are in the order in which they first occur."""

    domains: dict[str, Counts] = field(default_factory=dict)
    empty_records: int = 0
    bad_records: int = 0
    first_bad: str | None = None
    # The files that turned out to hold nothing to learn.
    left_out: int = 0
    first_left_out: LeftOut | None = None
    remarks: dict[str, int] = field(default_factory=dict)
    # For each domain of chat, the counts by which `attrition.py` judges it.
    attrition: dict[str, Counter[str]] = field(default_factory=dict)
    first_markup: str | None = None

    def domain(self, name: str) -> Counts:
        if name not in self.domains:
            if len(self.domains) == MOST_DOMAINS:
                raise UserError(f"More than {MOST_DOMAINS} domains, such as {name!r}. Check --domain-field.")
            self.domains[name] = Counts()
        return self.domains[name]

    def stream_tokens(self, added: int) -> int:
        return sum(counts.stream_tokens(added) for counts in self.domains.values())

    def remark(self, counts: Mapping[str, int]) -> None:
        for name, count in counts.items():
            if name in self.remarks or len(self.remarks) < MOST_REMARKS:  # the names come from the data
                self.remarks[name] = self.remarks.get(name, 0) + count

    def merge(self, later: "Tally") -> None:
        for name, counts in later.domains.items():
            self.domain(name).merge(counts)
        self.empty_records += later.empty_records
        self.bad_records += later.bad_records
        self.first_bad = self.first_bad or later.first_bad
        self.left_out += later.left_out
        self.first_left_out = self.first_left_out or later.first_left_out
        self.remark(later.remarks)
        for name, totals in later.attrition.items():
            self.attrition.setdefault(name, Counter()).update(totals)
        self.first_markup = self.first_markup or later.first_markup
