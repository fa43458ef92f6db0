"""How much of a draw each file gives, and in pieces of what size."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from apex_composer.data.convert.tally import Tally
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.sampling import files_to_read
from apex_composer.data.shards.manifest import Reading

# SlimPajama has tens of thousands of files, each with every domain, so a draw is shared by no more than this.
MOST_MIXED_FILES = 256
# A domain's text is taken from about this many places, or more if it has many files. Each costs one request.
# These decide the order of reading, so a change needs a new key in `Reading`.
PLACES = 2048
PLACES_IN_A_FILE = 16
BYTES_PER_TOKEN = 4


@dataclass(frozen=True)
class Allowance:
    """How many `tokens` each domain may have after one source. `added` counts those round each document."""

    tokens: Mapping[str, float]
    piece_bytes: float
    added: int

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.piece_bytes)

    def missing(self, tally: Tally, domain: str | None = None) -> float:
        """Count the tokens that the source has still to give. They only fall, so reading ahead may rely on a 0."""
        if not domain:
            return sum(self.missing(tally, name) for name in self.tokens)
        taken = 0
        if domain in tally.domains:
            taken = tally.domains[domain].stream_tokens(self.added)
        return max(0, self.tokens.get(domain, 0) - taken)

    def missing_bytes(self, tally: Tally) -> float:
        """Estimate how much text the missing tokens are, going by each domain's text so far."""
        token_bytes = {
            name: each.bytes_read / max(1, each.stream_tokens(self.added))
            for name, each in tally.domains.items()
        }
        return sum(self.missing(tally, name) * token_bytes.get(name, 1) for name in self.tokens)


def allowances(
    tokens: Mapping[str, float], sources: Sequence[Source], mixed_files: bool, reading: Reading, added: int
) -> dict[int, Allowance]:
    """Divide each domain's `tokens` among the sources, by their numbers, so that its files give equal parts.

    Where only some of the files share the draw, they are evenly spaced, and their neighbours make up what they lack.
    """
    groups: dict[str | None, list[int]] = defaultdict(list)
    for number, source in enumerate(sources):
        groups[source.domain].append(number)
    if mixed_files:
        groups = {None: list(range(len(sources)))}
    found = {}
    for domain, numbers in groups.items():
        sharing = len(numbers)
        if reading.shuffle:
            sharing = files_to_read([sources[number] for number in numbers])
        if domain is None:
            sharing = min(sharing, MOST_MIXED_FILES)
            wanted = tokens
        else:
            wanted = {domain: tokens.get(domain, 0)}
        piece_bytes = sum(wanted.values()) * BYTES_PER_TOKEN / max(PLACES, PLACES_IN_A_FILE * sharing)
        for index, number in enumerate(numbers):
            if reading.shuffle:
                earlier = index * sharing // len(numbers)
            else:
                earlier = min(index, sharing - 1)
            part = (earlier + 1) / sharing
            found[number] = Allowance(
                {name: each * part for name, each in wanted.items()}, piece_bytes, added
            )
    return found
