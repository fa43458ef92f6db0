"""Every migration of a manifest or a conversion's snapshot: the stored keys go in, and the current ones come out.

No other code knows of earlier versions. Where they behaved otherwise, the behaviour is a stored setting.
"""

import io
import json
from typing import Any, NamedTuple

import numpy as np

from apex_composer.errors import redacted
from apex_composer.files import storage

Keys = dict[str, Any]

# How the input was read under each version of the snapshot, as the keys of `manifest.Reading`.
_READINGS: dict[int, Keys] = {
    1: {"spread": False, "shuffle": False, "quoting": "csv"},
    2: {"shuffle": False},
    3: {},
}


def is_unchecked(stored: Keys) -> bool:
    """Whether a manifest is from before checksums. Damage to the version's digit must not turn the check off."""
    return stored.get("version") == 1 and "checksum" not in stored


def manifest(stored: Keys) -> Keys:
    """Return a manifest with the current keys. `version` stays, since `inspect` shows it."""
    if stored["version"] >= 3:
        return stored
    notes = [redacted(note) for note in stored["notes"]]  # They could quote a signed address.
    if stored["version"] == 2:
        return {**stored, "reading": _READINGS[3], "notes": notes}
    if stored.get("chat") and "vocabulary" not in stored["tokenizer"]:
        notes.append("An earlier release left out any reasoning and tools. Convert anew to learn them.")
    reading = _READINGS[2]
    if "contents" not in stored:
        reading = _READINGS[1]
        if any(domain.get("share") for domain in stored["domains"].values()):
            notes.append("Under --tokens, an earlier release took only the starts of files. Convert anew.")
    # Without a hash of the vocabulary alone, the shards suit only a tokenizer with the same fingerprint.
    tokenizer = {"vocabulary": stored["tokenizer"]["fingerprint"], "named_tokens": {}, **stored["tokenizer"]}
    return {**stored, "tokenizer": tokenizer, "reading": reading, "notes": notes}


class Snapshot(NamedTuple):
    """The digests by which a conversion that an earlier release left unfinished is known."""

    settings: str
    finished_inputs: int
    inputs: str  # of the finished ones


def snapshot_in(scratch: str) -> Snapshot | None:
    """Read the snapshot of versions 1 to 4. One process wrote it, and tasks cannot go on from it.

    Its inputs are at hand, so the caller checks that they are the same, and converts them again.
    """
    data = storage.read_if_present(storage.join(scratch, "snapshot.npz"))
    if data is None:
        return None
    with np.load(io.BytesIO(data)) as arrays:
        stored = json.loads(arrays["state"].tobytes())
    return Snapshot(stored["settings"], stored["position"]["source"], stored["inputs"])
