"""The search for shared passages, against sets of tuples."""

import numpy as np
import pytest

from apex_composer.data.shards.windows import PassageIndex


def passages(tokens):
    return [tuple(tokens[start : start + 32]) for start in range(len(tokens) - 31)]


@pytest.mark.parametrize("vocabulary", [2, 200_000])
def test_every_run_of_32_shared_tokens_is_found_at_any_place_and_no_shorter_one(vocabulary):
    random = np.random.default_rng(0)
    stream = random.integers(vocabulary, size=70_000, dtype=np.int32)
    sequences = [stream[:0], stream[:31], stream[:32], stream[-32:]]
    for start in range(32_730, 32_775):  # The stream is hashed in blocks, and these straddle the first edge.
        quoted = stream[start : start + random.integers(29, 36)]
        sequences.append(np.concatenate([random.integers(vocabulary, size=start % 7), quoted, [vocabulary]]))
    known = set(passages(stream.tolist()))
    index = PassageIndex(sequences)
    found = index.find(stream)
    for sequence, mask, shares in zip(
        sequences, index.shared_tokens(found), index.sharing(found), strict=True
    ):
        expected = np.zeros(len(sequence), bool)
        for start, passage in enumerate(passages(sequence.tolist())):
            expected[start : start + 32] |= passage in known
        assert mask.tolist() == expected.tolist()
        assert shares == expected.any()
    assert 10 < sum(index.sharing(found)) < len(sequences) - 10
    assert np.array_equal(found, index.find(stream[:32_781]) | index.find(stream[32_750:]))


@pytest.mark.parametrize("sequences", [[], [np.arange(5)]])
def test_sequences_without_a_passage_share_none(sequences):
    index = PassageIndex(sequences)
    assert index.sharing(index.find(np.arange(100))) == [False] * len(sequences)
