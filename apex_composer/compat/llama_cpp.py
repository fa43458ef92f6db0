"""What llama.cpp's converter expects of a tokenizer.

It does not read the rules that split text into words. With a byte-level tokenizer, it tokenises one fixed text,
looks a hash of the ids up in a table of known models, and refuses a tokenizer that is not there. So those ids must
not change.
"""

from typing import Any

# `chktxt` in llama.cpp's `get_vocab_base_pre` (MIT licence). Every hash in its table depends on it.
PROBE = (
    "\n \n\n \n\n\n \t \t\t \t\n  \n   \n    \n     \n\U0001f680 (normal) \U0001f636\u200d\U0001f32b"
    "\ufe0f (multiple emojis concatenated) \u2705 \U0001f999\U0001f999 3 33 333 3333 33333 333333 3333333"
    " 33333333 3.3 3..3 3...3 \u1780\u17b6\u1793\u17cb\u178f\u17c2\u1796\u17b7\u179f\u17c1\u179f\u17a2"
    "\u17b6\u1785\U0001f601 ?\u6211\u60f3\u5728apple\u5de5\u4f5c1314151\u5929\uff5e ------======= \u043d"
    "\u0435\u0449\u043e \u043d\u0430 \u0411\u044a\u043b\u0433\u0430\u0440\u0441\u043a\u0438 ''''''```````"
    "\"\"\"\"......!!!!!!?????? I've been 'told he's there, 'RE you sure? 'M not sure I'll make it, 'D yo"
    "u like some tea? We'Ve a'lL"
)


def sentencepiece_settings(tokenizer: Any, added_tokens: list[dict[str, Any]]) -> dict[str, Any]:
    """The keys of tokenizer_config.json that tell llama.cpp what a tokenizer.model does not say.

    They give the `added_tokens` of tokenizer.json, whether a BOS comes first, and whether a space does. llama.cpp has
    one setting for the space at a text's start and that after a special token. A chat model needs the second right.
    """
    settings: dict[str, Any] = {
        "added_tokens_decoder": {str(token.pop("id")): token for token in added_tokens}
    }
    if not tokenizer.num_special_tokens_to_add():
        settings["add_bos_token"] = False
    backend = tokenizer.backend_tokenizer
    before = getattr(tokenizer, "end_of_turn", None) or ""
    if backend.token_to_id("▁") is not None:
        tokens = backend.encode(f"{before}a", add_special_tokens=False).tokens
        settings["add_prefix_space"] = "".join(tokens).removeprefix(before).startswith("▁")
    return settings
