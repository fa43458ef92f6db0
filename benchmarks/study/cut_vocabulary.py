"""A model with only the tokens that one text uses most, which a CPU trains several times as fast."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import torch
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerFast

from apex_composer.files.atomic import new_folder


def cut_tokenizer(tokenizer: Tokenizer, texts: Sequence[str], size: int) -> Tokenizer:
    """Keep every byte, and the commonest tokens with the merges that lead to them.

    A word whose tokens are all kept is split as before. Any other falls into smaller pieces, so no text is lost.
    """
    stored = json.loads(tokenizer.to_str())
    old_ids = stored["model"]["vocab"]
    merges = stored["model"]["merges"]
    parts = {left + right: (left, right) for left, right in merges}

    def with_parts(token: str) -> set[str]:
        return {token}.union(*map(with_parts, parts.get(token, ())))

    special = [each for each in stored["added_tokens"] if each["special"]]
    kept = {token for token in old_ids if len(token) == 1} | {each["content"] for each in special}
    counts = Counter(token for encoding in tokenizer.encode_batch(list(texts)) for token in encoding.tokens)
    for token, _ in counts.most_common():
        new = with_parts(token) - kept
        if token in old_ids and len(kept) + len(new) <= size:
            kept |= new
    ids = {token: place for place, token in enumerate(sorted(kept, key=old_ids.__getitem__))}
    stored["model"] |= {"vocab": ids, "merges": [pair for pair in merges if {*pair, "".join(pair)} <= kept]}
    stored["added_tokens"] = [each | {"id": ids[each["content"]]} for each in special]
    return Tokenizer.from_str(json.dumps(stored))


def cut_model(name: str, texts: Sequence[str], size: int, out: Path) -> None:
    """Write the model `name` to `out` with `size` tokens. Each keeps its rows of the embeddings and the head."""
    old = AutoTokenizer.from_pretrained(name)
    new = cut_tokenizer(old.backend_tokenizer, texts, size)
    rows = old.convert_tokens_to_ids([new.id_to_token(each) for each in range(new.get_vocab_size())])
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    for weight in {model.get_input_embeddings().weight, model.get_output_embeddings().weight}:
        weight.data = weight.data[rows]
    model.config.vocab_size = len(rows)
    with new_folder(out) as folder:
        model.save_pretrained(folder)
        PreTrainedTokenizerFast(tokenizer_object=new, eos_token=old.eos_token).save_pretrained(folder)
