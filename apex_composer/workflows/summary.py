"""What a folder of shards holds, for `convert` and `inspect` to print."""

import json
from collections.abc import Iterator, Sized
from itertools import groupby
from typing import Any

from tokenizers import Tokenizer

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.read.fields import lookup
from apex_composer.data.shards.folder import Folder, open_folder
from apex_composer.data.shards.manifest import FATES_FILE, TOKENIZER_FILE
from apex_composer.data.shards.rows import Row
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError, printable
from apex_composer.files import storage
from apex_composer.report.tables import Table

SAMPLE_CHARS = 240
SAMPLE_SPANS = 8
_WORTH_DEDUPLICATING = 0.05

# Each column's heading, and the keys of the domain's counts that are summed in it.
_FOREIGN_COLUMNS = {"train tokens": ["train.tokens_written"], "held out": ["val.tokens_written"]}
_TEXT_COLUMNS = {
    "documents": ["documents_read"],
    "bytes": ["bytes_read"],
    "tokens read": ["tokens_read"],
    "BOS/EOS": ["tokens_added"],
    "dropped": ["train.tokens_dropped", "val.tokens_dropped"],
    **_FOREIGN_COLUMNS,
}
_CHAT_COLUMNS = {
    "conversations": ["documents_read"],
    "truncated": ["documents_truncated"],
    "dropped": ["documents_dropped"],
    "tokens cut": ["tokens_cut"],
    "train rows": ["train.rows"],
    "train tokens": ["train.tokens_written"],
    "with loss": ["train.loss_tokens"],
    "held out": ["val.tokens_written"],
}


def describe(
    location: str, *, samples: int = 0, tokenizer: str | None = None, dtype: str | None = None
) -> dict:
    """Return a folder's manifest, or what another tool's shards show, with `samples` rows of each domain."""
    encoder = record = None
    if tokenizer:
        encoder = Encoder(load_tokenizer(tokenizer))
        record = encoder.record()
    folder = open_folder(location, record, dtype=dtype)
    facts = folder.manifest.model_dump() if folder.manifest else _foreign_facts(folder)
    backend = None
    if encoder:
        backend = encoder.backend
    elif samples:
        backend = _stored_tokenizer(folder)
    shown = []
    for name, rows in folder.train.items():
        count = min(samples, len(rows))
        for step in range(count):
            row = len(rows) * step // count
            shown.append({"domain": name, "row": row, **_sample(rows[row], backend)})
    file_list = storage.join(folder.root, FATES_FILE)
    if not storage.is_web(file_list) and storage.describe(file_list):
        facts["file_list"] = file_list
    return {"path": folder.root, **facts, "samples": shown}


def render(facts: dict[str, Any]) -> str:
    """Format the result of `describe` for the terminal."""
    tokenizer = facts["tokenizer"]
    made_by = "unknown"
    columns = _FOREIGN_COLUMNS
    if tokenizer:
        made_by = f"{tokenizer['name']} (fingerprint {tokenizer['fingerprint'][:12]})"
        columns = _TEXT_COLUMNS
    rows = f"{facts['seq_len']:,} tokens; tokenizer {made_by}"
    if chat := facts.get("chat"):
        columns = _CHAT_COLUMNS
        packing = "one conversation a row"
        if chat["packed"]:
            packing = "packed, with no attention between conversations"
        lines = [f"{facts['path']}: rows of up to {rows}"]
        lines.append(f"Chat, rendered with {chat['template_name']}; {packing}.")
    else:
        lines = [f"{facts['path']}: rows of {rows}"]
    if any(_removals(facts)):
        columns = {**columns, "tokens removed": ["tokens_removed"]}
    lines += _counts(facts["domains"], columns).as_text().split("\n")

    notes = []
    if facts.get("empty_records"):
        notes.append(f"Skipped {facts['empty_records']:,} empty records.")
    if dropped := sum(domain.get("documents_dropped", 0) for domain in facts["domains"].values()):
        notes.append(
            f"Dropped {dropped:,} conversations with no answer to learn in their first {facts['seq_len']:,} tokens. "
            "That includes any that were left out for a label or for markup."
        )
    notes += facts["notes"]
    notes += _notes_on_cleaning(facts)
    if "file_list" in facts:
        notes.append(f"{facts['file_list']} says what became of each file.")
    if notes:
        lines += ["", *notes]

    for what, removed in _removals(facts):
        if facts["samples"] and removed["examples"]:
            lines += ["", f"Removed {what}, for example:"]
            lines += [f"  {json.dumps(each, ensure_ascii=False)}" for each in removed["examples"]]
    for sample in facts["samples"]:
        lines += ["", f"{sample['domain']}, row {sample['row']:,}:"]
        spans = sample.get("spans", [])
        if not spans:
            lines.append(f"  {_quoted(sample)}")
        for span in spans[:SAMPLE_SPANS]:
            kind = "LOSS   " if span["loss"] else "no loss"
            lines.append(f"  {kind}  {_quoted(span)}")
        if len(spans) > SAMPLE_SPANS:
            lines.append("  ...")
    return "\n".join(map(printable, lines))


def _removals(facts: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each reason for which cleaning could remove text, with its counts."""
    cleaning = facts.get("cleaning", {})
    for kind, removed in cleaning.get("duplicates", {}).items():
        yield f"as {kind}", removed
    for name, removed in cleaning.get("benchmarks", {}).items():
        yield f"for quoting {name}", removed


def _notes_on_cleaning(facts: dict[str, Any]) -> Iterator[str]:
    if (share := facts.get("duplicated")) is not None:
        note = f"About {share:.0%} of the text is duplicated, going by its sentences."
        if facts["chat"]:
            note = f"About {share:.0%} of the answers' text is duplicated, going by its sentences."
        if share >= _WORTH_DEDUPLICATING:
            note += " To keep one of each, convert into another folder with --dedup."
        yield note
    for what, removed in _removals(facts):
        amount = "nothing"
        if removed["characters"]:
            counts = (f"{removed[name]:,} {name}" for name in ("documents", "passages") if removed[name])
            amount = f"{' and '.join(counts)} ({removed['characters']:,} characters)"
        yield f"Removed {amount} {what}."


def _sample(row: Row, backend: Tokenizer | None) -> dict[str, Any]:
    def decoded(ids: list[int]) -> dict[str, Any]:
        if backend is None:
            return {"tokens": ids, "text": None}
        return {"tokens": ids, "text": backend.decode(ids, skip_special_tokens=False)}

    ids = row.tokens.tolist()
    if row.loss_mask is None:
        return decoded(ids)
    runs = groupby(zip(ids, row.loss_mask, strict=True), lambda pair: bool(pair[1]))
    spans = [{"loss": loss, **decoded([token for token, _ in run])} for loss, run in runs]
    return {**decoded(ids), "spans": spans}


def _quoted(sample: dict[str, Any]) -> str:
    """Quote a sample. Of a long one, show both ends, since the special tokens are there."""
    text = sample["text"] or " ".join(map(str, sample["tokens"]))
    parts = [text]
    if len(text) > SAMPLE_CHARS:
        half = SAMPLE_CHARS // 2
        parts = [text[:half], text[-half:]]
    return " ... ".join(json.dumps(part, ensure_ascii=False) for part in parts)


def _stored_tokenizer(folder: Folder) -> Tokenizer | None:
    if not folder.manifest:
        return None
    location = storage.join(folder.root, TOKENIZER_FILE)
    stored = storage.read_if_present(location)
    if not stored:
        return None
    try:
        return Tokenizer.from_buffer(stored)
    except ValueError:
        raise UserError(f"{location} is damaged. Pass --tokenizer.") from None


def _foreign_facts(folder: Folder) -> dict[str, Any]:
    def split(rows: Sized) -> dict[str, int]:
        return {"rows": len(rows), "tokens_written": len(rows) * folder.seq_len}

    return {
        "seq_len": folder.seq_len,
        "tokenizer": None,
        "domains": {
            name: {"train": split(rows), "val": split(folder.val.get(name, ()))}
            for name, rows in folder.train.items()
        },
        "notes": [
            "Another tool made these shards, so they have no manifest. --tokenizer decodes the samples."
        ],
    }


def _counts(domains: dict[str, Any], columns: dict[str, list[str]]) -> Table:
    rows = sum(domain["train"]["rows"] for domain in domains.values())
    lines = []
    for name, domain in domains.items():
        share = domain["train"]["rows"] / rows if domain.get("share") is None else domain["share"]
        counts = (sum(lookup(domain, key) for key in keys) for keys in columns.values())
        lines.append([name, f"{share:.1%}", *(f"{count:,}" for count in counts)])
    return Table("", ["domain", "share", *columns], lines)
