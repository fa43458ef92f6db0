"""Finding the passages that many documents repeat.

A passage is a run of sentences or lines that all occur in exactly the same documents. So a footer's short lines
belong to it, while a common line that merely stands beside it, such as "Status: approved", does not.
"""

import numpy as np

from apex_composer.data.clean.letters import mixed, run_starts
from apex_composer.data.clean.store import Array, Corpus

FEWEST_DOCUMENTS = 5
SMALLEST_SHARE = (
    1e-6  # of the documents, which bounds the table of repeated sentences in a corpus of any size
)
FEWEST_WORDS = 10
SENTENCES_A_TASK = 1 << 22

# `first` is the first document that has the sentence, and `company` a hash of the set of all that do.
REPEATED = np.dtype([("key", "u8"), ("first", "i8"), ("company", "u8")])
PASSAGE = np.dtype([("document", "u4"), ("start", "u4"), ("end", "u4"), ("words", "u4")])


def key_ranges(corpus: Corpus) -> list[tuple[int, int]]:
    """Ranges of sentences' keys, with both ends, that each make one task."""
    sentences = sum(len(corpus.store.load(f"sentence-keys-{part}")) for part in corpus.parts)
    count = 1 + sentences // SENTENCES_A_TASK
    return [((index << 64) // count, ((index + 1) << 64) // count - 1) for index in range(count)]


def repeated_in(corpus: Corpus, gone: str, key_range: tuple[int, int]) -> Array:
    """The repeated sentences in a range of keys, in order. `gone` names the mask of documents that do not count."""
    all_keys = [np.zeros(0, np.uint64)]
    all_documents = [np.zeros(0, np.int64)]
    for part in corpus.parts:
        keys = corpus.store.load(f"sentence-keys-{part}")
        low = np.searchsorted(keys, np.uint64(key_range[0]))
        high = np.searchsorted(keys, np.uint64(key_range[1]), "right")
        keys = keys[low:high]
        documents = corpus.store.load(f"sentences-{part}")["document"][low:high].astype(np.int64)
        counts = (run_starts(keys) | run_starts(documents)) & ~corpus.share(gone, part)[documents]
        all_keys.append(keys[counts])
        all_documents.append(documents[counts] + corpus.starts[part])
    keys = np.concatenate(all_keys)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    documents = np.concatenate(all_documents)[order]
    starts = np.flatnonzero(run_starts(keys))
    is_many = np.diff(starts, append=len(keys)) >= max(FEWEST_DOCUMENTS, SMALLEST_SHARE * corpus.size)
    repeated = np.zeros(is_many.sum(), REPEATED)
    repeated["key"] = keys[starts[is_many]]
    repeated["first"] = documents[starts[is_many]]
    repeated["company"] = np.add.reduceat(mixed(documents), starts)[is_many]
    return repeated


def occurrences(corpus: Corpus, table: str, part: int) -> tuple[Array, Array]:
    """A part's sentences that are in the stored table of repeated ones, in the text's order, and their entries."""
    repeated = corpus.store.load(table)
    keys = corpus.store.load(f"sentence-keys-{part}")
    entries = np.searchsorted(repeated["key"], keys)
    found = np.flatnonzero(entries < len(repeated))
    found = found[repeated["key"][entries[found]] == keys[found]]
    sentences = corpus.store.load(f"sentences-{part}")[found]
    order = np.argsort(sentences["word"])
    return sentences[order], repeated[entries[found[order]]]


def store_passages(corpus: Corpus, table: str, part: int) -> None:
    """Store the places of a part's repeated passages, except for the corpus's first of each."""
    sentences, entries = occurrences(corpus, table, part)
    own = np.flatnonzero(sentences["document"].astype(np.int64) + corpus.starts[part] == entries["first"])
    _, firsts = np.unique(entries["key"][own], return_index=True)
    sentences = np.delete(sentences, own[firsts])
    entries = np.delete(entries, own[firsts])
    opens = run_starts(sentences["document"]) | run_starts(entries["company"])
    opens[1:] |= sentences["word"][1:] != (sentences["word"] + sentences["words"])[:-1]
    starts = np.flatnonzero(opens)
    passages: Array = np.zeros(len(starts), PASSAGE)
    passages["document"] = sentences["document"][starts]
    passages["start"] = sentences["start"][starts]
    passages["end"] = np.maximum.reduceat(sentences["end"], starts)
    passages["words"] = np.add.reduceat(sentences["words"], starts)
    is_text = corpus.store.load(f"documents-{part}")["answer"][passages["document"]] < 0
    corpus.store.save(f"passages-{part}", passages[is_text & (passages["words"] >= FEWEST_WORDS)])
