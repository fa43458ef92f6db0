import json
import re

import convert

from tests.tiny import made_up_text


def test_both_measurements_run_on_a_corpus_of_the_size_asked_for(tmp_path, model_dir, capsys, monkeypatch):
    monkeypatch.setenv("TOKENIZERS_PARALLELISM", "false")  # to have it put back
    paragraphs = [made_up_text(seed, 2) for seed in range(50)]
    path = tmp_path / "0.05.jsonl"
    convert.write_corpus(path, paragraphs, 0.05)
    *others, last = path.read_bytes().splitlines(keepends=True)
    assert sum(map(len, others)) < 50_000 <= path.stat().st_size
    assert json.loads(last)["text"] in "\n\n".join(paragraphs)

    convert.conversion(path, str(model_dir), convert.tokenizer_alone(path, str(model_dir)))
    assert re.search(r"convert, 0.05 MB: [1-9][\d,]* tokens a second \(\d+%\)", capsys.readouterr().out)
