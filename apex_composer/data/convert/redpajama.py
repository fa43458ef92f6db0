"""Converting RedPajama, whose paths name each document's domain, and SlimPajama, whose metadata does."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from apex_composer.data.convert.pipeline import Draw, convert, inputs_outside, place_of
from apex_composer.data.read import names
from apex_composer.data.read.documents import Document, ReadOptions, read_documents
from apex_composer.data.read.inputs import Inputs, Source, in_test_splits
from apex_composer.data.read.sampling import spread_of
from apex_composer.data.read.selection import NOT_DATA, SPLIT, LeftOut
from apex_composer.data.shards.manifest import DEFAULT_DOMAIN, Manifest
from apex_composer.errors import UserError

# Each domain's published share, its name in SlimPajama, and the words that name it in a path.
_DOMAINS = {
    "common_crawl": (0.67, "RedPajamaCommonCrawl", "common_?crawl|cc"),
    "c4": (0.15, "RedPajamaC4", "c4"),
    "github": (0.045, "RedPajamaGithub", "github"),
    "wikipedia": (0.045, "RedPajamaWikipedia", "wiki(pedia)?"),
    "book": (0.045, "RedPajamaBook", "books?"),
    "arxiv": (0.025, "RedPajamaArXiv", "arxiv"),
    "stackexchange": (0.02, "RedPajamaStackExchange", "stack_?exchange"),
}
SHARES = {domain: share for domain, (share, _, _) in _DOMAINS.items()}
SLIM_FIELD = "meta.redpajama_set_name"


def convert_redpajama(
    inputs: Sequence[str],
    *,
    out: str | Path,
    tokens: int | None = None,
    without: Sequence[str] = (),
    **options: Any,
) -> Manifest:
    """Convert `tokens` tokens drawn by the published shares, or everything. `options` go to `convert`."""
    if unknown := sorted(set(without) - set(SHARES)):
        raise UserError(f"--without {unknown[0]}: the domains are {', '.join(SHARES)}.")
    if tokens is not None and tokens < 1:
        raise UserError(f"--tokens is {tokens}, and must be at least 1.")
    shares = {name: share for name, share in SHARES.items() if name not in without}
    found = inputs_outside(place_of(out), inputs)
    data = [source for source in found.sources if source.format not in names.WITHOUT_FIELDS]
    left_out = found.left_out + [
        LeftOut(each.file.location, NOT_DATA) for each in found.sources if each.format in names.WITHOUT_FIELDS
    ]
    if data and _names_its_domain(data[0]):
        reserved = in_test_splits(data)
        data = [each for each in data if each.file.location not in reserved]
        kept = Inputs(data, left_out + [LeftOut(each, SPLIT) for each in sorted(reserved)])
        draw = Draw(shares, tokens, {name: domain for domain, (_, name, _) in _DOMAINS.items()})
        return convert(kept, out=out, domain_field=SLIM_FIELD, draw=draw, **options)
    data = [replace(source, domain=_domain(source)) for source in data]
    data = [source for source in data if source.domain in shares]
    if not data:
        raise UserError(
            f"{', '.join(inputs)}: no RedPajama files. Give their folder, or their addresses as @urls.txt."
        )
    return convert(Inputs(data, left_out), out=out, draw=Draw(shares, tokens), **options)


def _names_its_domain(source: Source) -> bool:
    """Whether a source's first record names a domain, as SlimPajama's do."""
    spread = spread_of(source, ReadOptions(), 0)  # which reads less
    with closing(read_documents(source, ReadOptions(domain_field=SLIM_FIELD), spread=spread)) as documents:
        return isinstance(next(documents, None), Document)


def _domain(source: Source) -> str:
    """Return the domain that the user gave, or else the one named by the innermost part of the source's path."""
    if source.domain != DEFAULT_DOMAIN:
        if source.domain not in SHARES:
            raise UserError(f"{source.domain}=: the domains are {', '.join(SHARES)}.")
        return source.domain
    for part in reversed(source.file.location.lower().partition("?")[0].split("/")):
        for domain, (_, _, words) in _DOMAINS.items():
            if re.search(rf"(?<![a-z0-9])({words})(?![a-z0-9])", part):
                return domain
    raise UserError(
        f"{source.file.location}: neither its path nor `{SLIM_FIELD}` names a RedPajama domain. "
        f"Give it as DOMAIN=PATH, with one of {', '.join(SHARES)}."
    )
