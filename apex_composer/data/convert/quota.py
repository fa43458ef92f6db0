"""How much of a draw each file gives, and in pieces of what size."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from apex_composer.data.convert.journal import Journal
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.sampling import files_to_read
from apex_composer.data.shards.manifest import Reading

# SlimPajama has tens of thousands of files, each with every domain, so a draw is shared by no more than this.
MOST_MIXED_FILES = 256
# A domain's text is taken from about this many places, or more if it has many files. Each costs one request.
# These decide the order of reading, so a change needs a new version of the snapshot.
PLACES = 2048
PLACES_IN_A_FILE = 16
BYTES_PER_TOKEN = 4


class Quota:
    """How many tokens each domain may have after each source, so that its files give equal parts.

    Where only some of the files share the draw, they are evenly spaced, and their neighbours make up what they lack.
    """

    def __init__(
        self, tokens: Mapping[str, float], sources: Sequence[Source], mixed_files: bool, reading: Reading
    ) -> None:
        self.is_limited = all(map(math.isfinite, tokens.values()))
        groups: dict[str | None, list[int]] = defaultdict(list)
        for number, source in enumerate(sources):
            groups[source.domain].append(number)
        if mixed_files:
            groups = {None: list(range(len(sources)))}
        self.allowances: dict[int, dict[str, float]] = {}
        self.piece_bytes: dict[int, float] = {}
        for domain, numbers in groups.items():
            sharing = len(numbers)
            if reading.shuffle:
                sharing = files_to_read([sources[number] for number in numbers])
            if domain is None:
                sharing = min(sharing, MOST_MIXED_FILES)
                wanted = tokens
            else:
                wanted = {domain: tokens.get(domain, 0)}
            places = max(PLACES, PLACES_IN_A_FILE * sharing)
            for index, number in enumerate(numbers):
                if reading.shuffle:
                    earlier = index * sharing // len(numbers)
                else:
                    earlier = min(index, sharing - 1)
                part = (earlier + 1) / sharing
                self.allowances[number] = {name: each * part for name, each in wanted.items()}
                self.piece_bytes[number] = sum(wanted.values()) * BYTES_PER_TOKEN / places

    def missing(self, journal: Journal, source: int, domain: str | None = None) -> float:
        """Count the tokens that a source has still to give. They only fall, so reading ahead may rely on a 0."""
        allowed = self.allowances[source]
        if not domain:
            return sum(self.missing(journal, source, name) for name in allowed)
        taken = 0
        if domain in journal.domains:
            taken = journal.domains[domain].tokens
        return max(0, allowed.get(domain, 0) - taken)

    def missing_bytes(self, journal: Journal, source: int) -> float:
        """Estimate how much text the missing tokens are, going by each domain's text so far."""
        token_bytes = {
            name: each.counts.bytes_read / max(1, each.tokens) for name, each in journal.domains.items()
        }
        return sum(
            self.missing(journal, source, name) * token_bytes.get(name, 1) for name in self.allowances[source]
        )
