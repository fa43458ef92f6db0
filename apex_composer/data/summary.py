"""What a folder of shards holds, for `convert` and `inspect` to print."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from tokenizers import Tokenizer

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data import storage
from apex_composer.data.folder import Folder, open_folder
from apex_composer.data.manifest import TOKENIZER_FILE, Domain, Split
from apex_composer.data.tokens import Encoder
from apex_composer.errors import UserError

SAMPLE_CHARS = 240


def describe(
    location: str, *, samples: int = 0, tokenizer: str | None = None, dtype: str | None = None
) -> dict:
    """The manifest, or as much of one as another tool's shards give, with `samples` rows a domain."""
    encoder = Encoder(load_tokenizer(tokenizer)) if tokenizer else None
    folder = open_folder(location, encoder.record() if encoder else None, dtype=dtype)
    facts = folder.manifest.model_dump() if folder.manifest else _foreign_facts(folder)
    backend = encoder.backend if encoder else _stored_tokenizer(folder) if samples else None
    shown = []
    for name, rows in folder.train.items():
        for row in sorted({len(rows) * each // samples for each in range(min(samples, len(rows)))}):
            ids = rows[row].tokens.tolist()
            text = backend.decode(ids, skip_special_tokens=False) if backend else None
            shown.append({"domain": name, "row": row, "tokens": ids, "text": text})
    return {"path": folder.root, **facts, "samples": shown}


def render(facts: dict[str, Any]) -> str:
    tokenizer = facts["tokenizer"]
    made_by = f"{tokenizer['name']} (fingerprint {tokenizer['fingerprint'][:12]})" if tokenizer else "unknown"
    lines = [f"{facts['path']}: rows of {facts['seq_len']:,} tokens; tokenizer {made_by}", ""]
    lines += _table(_counts(facts["domains"], recorded=bool(tokenizer)))
    notes = [f"Skipped {count:,} empty records." for count in [facts.get("empty_records")] if count]
    if notes := notes + facts["notes"]:
        lines += ["", *notes]
    for sample in facts["samples"]:
        text = sample["text"] or " ".join(map(str, sample["tokens"]))
        shown = json.dumps(text[:SAMPLE_CHARS], ensure_ascii=False) + " ..." * (len(text) > SAMPLE_CHARS)
        lines += ["", f"{sample['domain']}, row {sample['row']:,}:", f"  {shown}"]
    return "\n".join(map(printable, lines))


def printable(text: str) -> str:
    """Names and samples come from the data, whose control characters must not drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _stored_tokenizer(folder: Folder) -> Tokenizer | None:
    location = storage.join(folder.root, TOKENIZER_FILE)
    stored = storage.read_if_present(location) if folder.manifest else None
    try:
        return Tokenizer.from_buffer(stored) if stored else None
    except ValueError:
        raise UserError(f"{location} is damaged. Pass --tokenizer.") from None


def _foreign_facts(folder: Folder) -> dict[str, Any]:
    def split(rows: int) -> Split:
        return Split(rows=rows, tokens_written=rows * folder.seq_len)

    domains = {
        name: Domain(folder=name, train=split(len(rows)), val=split(len(folder.val.get(name, ()))))
        for name, rows in folder.train.items()
    }
    kept: Any = {split: {"rows", "tokens_written"} for split in ("train", "val")}
    return {
        "seq_len": folder.seq_len,
        "tokenizer": None,
        "domains": {name: domain.model_dump(include=kept) for name, domain in domains.items()},
        "notes": [
            "Another tool made these shards, so they have no manifest. --tokenizer decodes the samples."
        ],
    }


def _counts(domains: dict[str, Any], recorded: bool) -> Iterator[list[str]]:
    ours = ["documents", "bytes", "tokens read", "BOS/EOS", "dropped"] if recorded else []
    yield ["domain", "share", *ours, "train tokens", "held out"]
    rows = sum(domain["train"]["rows"] for domain in domains.values())
    for name, domain in domains.items():
        train, val = domain["train"], domain["val"]
        share = train["rows"] / rows if domain.get("share") is None else domain["share"]
        counts = [
            domain[key] for key in ("documents_read", "bytes_read", "tokens_read", "tokens_added") if ours
        ]
        counts += [train["tokens_dropped"] + val["tokens_dropped"]] if ours else []
        yield [
            name,
            f"{share:.1%}",
            *(f"{n:,}" for n in [*counts, train["tokens_written"], val["tokens_written"]]),
        ]


def _table(rows: Iterator[Sequence[str]]) -> list[str]:
    cells = list(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True))]
        )
        for row in cells
    ]
