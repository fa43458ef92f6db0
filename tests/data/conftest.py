from itertools import groupby

import pytest

from tests.data.bench import save
from tests.data.chats import SHOWS_ALL, stored_rows
from tests.data.test_chat import FILES, saved_tokenizer


@pytest.fixture
def convert(tmp_path, cli):
    """Gives each stored row as text, with «» round what carries loss, and what the command printed."""
    tokenizer = saved_tokenizer(tmp_path / "model", "byte-level", None)

    def run(rows, *flags, template=SHOWS_ALL, name="a.jsonl", seq_len=999):
        out = tmp_path / f"out{len(list(tmp_path.iterdir()))}"
        path = save(tmp_path / name, rows if isinstance(rows, str) else FILES[name](rows))
        if template:
            tokenizer.chat_template = template
            tokenizer.save_pretrained(tmp_path / "model")
        options = ["--tokenizer", tmp_path / "model", "--seq-len", seq_len, "--val-tokens", 0, "--out", out]
        ending = cli("convert", path, *options, *flags)
        if ending.code:
            return None, ending.err
        return [
            "".join(
                ("«{}»" if loss else "{}").format(tokenizer.decode([token for token, _ in pairs]))
                for loss, pairs in groupby(zip(*row, strict=True), lambda pair: pair[1])
            )
            for row in stored_rows(out / "train")
        ], ending.out

    return run
