import json

import convert

from tests.tiny import made_up_text


def test_a_corpus_has_the_size_asked_for_and_no_document_twice(tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("\n\n".join(made_up_text(seed, 2) for seed in range(50)))
    path = tmp_path / "corpus.jsonl"
    convert.write_corpora([text], {0.05: path})
    lines = path.read_bytes().splitlines(keepends=True)
    assert sum(map(len, lines[:-1])) < 50_000 <= path.stat().st_size
    assert len({json.loads(line)["text"] for line in lines}) == len(lines) > 1
