"""How much of a draw each file gives, and in pieces of what size."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from apex_composer.data.convert.journal import Journal
from apex_composer.data.read.inputs import Source

# SlimPajama has tens of thousands of files, and is shuffled, so a draw uses only the first ones.
MOST_MIXED_FILES = 256
# A domain's text is taken from about this many places, or more if it has many files. Each costs one request.
# These decide the order of reading, so a change needs a new version of the snapshot.
PLACES, PLACES_IN_A_FILE = 2048, 16
BYTES_PER_TOKEN = 4


class Budget:
    """How many tokens each domain may have after each source, so that all of its files give equal parts."""

    def __init__(self, tokens: Mapping[str, float], sources: Sequence[Source], mixed_files: bool) -> None:
        files, seen = Counter(source.domain for source in sources), Counter[str]()
        self.is_limited = all(map(math.isfinite, tokens.values()))
        self.allowances: list[dict[str, float]] = []
        self.piece_bytes: list[float] = []
        for number, source in enumerate(sources, 1):
            seen[source.domain] += 1
            if mixed_files:
                sharing, total = min(len(sources), MOST_MIXED_FILES), sum(tokens.values())
                part = min(1, number / sharing)
                self.allowances.append({name: each * part for name, each in tokens.items()})
            else:
                sharing, total = files[source.domain], tokens.get(source.domain, 0)
                part = seen[source.domain] / sharing
                self.allowances.append({source.domain: total * part})
            self.piece_bytes.append(total * BYTES_PER_TOKEN / max(PLACES, PLACES_IN_A_FILE * sharing))

    def missing(self, journal: Journal, source: int, domain: str | None = None) -> float:
        """The tokens that a source has still to give. They only fall, so reading ahead may rely on a 0."""
        allowed = self.allowances[source]
        return sum(
            max(0, allowed.get(name, 0) - (journal.domains[name].tokens if name in journal.domains else 0))
            for name in ([domain] if domain else allowed)
        )

    def missing_bytes(self, journal: Journal, source: int) -> float:
        """About how much text the missing tokens are, going by each domain's text so far."""
        known = {name: each.counts.bytes_read / max(1, each.tokens) for name, each in journal.domains.items()}
        return sum(
            self.missing(journal, source, name) * known.get(name, 1) for name in self.allowances[source]
        )
