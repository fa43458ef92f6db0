"""RedPajama's domains, and where its layouts say which one a document belongs to."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from apex_composer.data.convert.pipeline import Draw, convert
from apex_composer.data.read.documents import Document, ReadOptions, read_documents
from apex_composer.data.read.inputs import Inputs, Source, find_inputs, in_test_splits
from apex_composer.data.shards.manifest import DEFAULT_DOMAIN, Manifest
from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path

SHARES = {
    "common_crawl": 0.67,
    "c4": 0.15,
    "github": 0.045,
    "wikipedia": 0.045,
    "book": 0.045,
    "arxiv": 0.025,
    "stackexchange": 0.02,
}
# A folder's name, or a word of a file's name.
_IN_PATH = {
    "common_crawl": "common_?crawl|cc",
    "c4": "c4",
    "github": "github",
    "wikipedia": "wiki(pedia)?",
    "book": "books?",
    "arxiv": "arxiv",
    "stackexchange": "stack_?exchange",
}
SLIM_FIELD = "meta.redpajama_set_name"
_SLIM_NAMES = {
    f"RedPajama{name}": domain
    for name, domain in zip(
        ("CommonCrawl", "C4", "Github", "Wikipedia", "Book", "ArXiv", "StackExchange"), SHARES, strict=True
    )
}


def convert_redpajama(
    inputs: Sequence[str],
    *,
    out: str | Path,
    tokens: int | None = None,
    without: Sequence[str] = (),
    **options: Any,
) -> Manifest:
    """Draws `tokens` by the published shares, or takes everything. `options` go to `convert`."""
    if unknown := sorted(set(without) - set(SHARES)):
        raise UserError(f"--without {unknown[0]}: the domains are {', '.join(SHARES)}.")
    shares = {name: share for name, share in SHARES.items() if name not in without}
    found = find_inputs(inputs, outside=user_path(out))
    first = next((source for source in found.sources if source.format != "text"), found.sources[0])
    if _names_its_domain(first):
        data = [source for source in found.sources if source.format != "text"]
        reserved = in_test_splits(data)
        kept = _keeping(found, [source for source in data if source.file.location not in reserved])
        kept.reserved = sorted(reserved)
        draw = Draw(shares, tokens, _SLIM_NAMES)
        return convert(kept, out=out, domain_field=SLIM_FIELD, draw=draw, **options)
    placed = [replace(source, domain=_domain(source)) for source in found.sources if source.format != "text"]
    data = [source for source in placed if source.domain in shares]
    if not data:
        raise UserError(
            f"{', '.join(inputs)}: no RedPajama files. Give their folder, or their addresses as @urls.txt."
        )
    return convert(_keeping(found, data), out=out, draw=Draw(shares, tokens), **options)


def _names_its_domain(source: Source) -> bool:
    with closing(read_documents(source, ReadOptions(domain_field=SLIM_FIELD))) as documents:
        return isinstance(next(documents, None), Document)


def _domain(source: Source) -> str:
    """The innermost part of the path that names a domain decides."""
    if source.domain != DEFAULT_DOMAIN:
        if source.domain not in SHARES:
            raise UserError(f"{source.domain}=: the domains are {', '.join(SHARES)}.")
        return source.domain
    for part in reversed(source.file.location.lower().partition("?")[0].split("/")):
        for domain, words in _IN_PATH.items():
            if re.search(rf"(?<![a-z0-9])({words})(?![a-z0-9])", part):
                return domain
    raise UserError(
        f"{source.file.location}: neither its path nor `{SLIM_FIELD}` names a RedPajama domain. "
        f"Give it as DOMAIN=PATH, with one of {', '.join(SHARES)}."
    )


def _keeping(found: Inputs, data: list[Source]) -> Inputs:
    return Inputs(
        data, found.left_out + [each.file.location for each in found.sources if each.format == "text"]
    )
