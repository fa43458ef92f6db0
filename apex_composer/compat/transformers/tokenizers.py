"""A model's tokenizer, with the same ids under transformers 4 and 5.

Version 5 rebuilds a tokenizer from the rules of its class, and so loses those in tokenizer.json. Version 4 reads
that file and makes a few edits. Under version 5 we do as version 4 does, so that shards serve both.
"""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import transformers
from tokenizers import AddedToken, Tokenizer, decoders, models, normalizers, pre_tokenizers
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.models.auto.tokenization_auto import TOKENIZER_MAPPING_NAMES

from apex_composer.compat.huggingface_hub import (
    MORE_TEMPLATES,
    TOKENIZER_FILES,
    explained,
    fetch_files,
    files_on_hub,
    model_file,
    require_source,
)
from apex_composer.compat.llama_cpp import sentencepiece_settings
from apex_composer.compat.transformers.configs import read_json, write_json
from apex_composer.compat.transformers.versions import VERSION_5, quietly, with_os_errors

_SENTENCEPIECE = "tokenizer.model"
_OTHER_VOCABULARIES = (
    "vocab.txt",
    "spiece.model",
    "sentencepiece.bpe.model",
    "sentencepiece.model",
    "tekken.json",
)
_DOCUMENT_EOS = "document_eos"  # our own key in tokenizer_config.json
# Version 4's classes that add BOS and EOS as tokenizer_config.json says, each with its default for BOS.
_ADDS_BOS = {
    "LlamaTokenizer": True,
    "CodeLlamaTokenizer": True,
    "GemmaTokenizer": True,
    "CohereTokenizer": True,
    "GPTNeoXTokenizer": False,
}
# Version 4's class for a folder that names none, where version 5 has another.
_CLASSES = {
    **dict.fromkeys(("llama", "mistral", "mixtral", "phi3", "phimoe", "jamba"), "LlamaTokenizer"),
    "qwen2": "Qwen2Tokenizer",
}


def load_tokenizer(name_or_path: str) -> PreTrainedTokenizerFast:
    """The tokenizer of a hub model or a folder, giving the ids that it gave where it was saved.

    Its EOS is the token that ends a document. If `save_tokenizer` put another in its place, that is `end_of_turn`.
    """
    place = str(require_source(name_or_path, "tokenizer_config.json", "tokenizer.json"))
    with explained(name_or_path, "tokenizer", Exception):  # the tokenizers library raises no narrower class
        templates = files_on_hub(name_or_path, MORE_TEMPLATES)
        fetch_files(name_or_path, ["config.json", *TOKENIZER_FILES, *templates])
        if not model_file(name_or_path, "tokenizer.json"):
            fetch_files(name_or_path, _OTHER_VOCABULARIES)
        model = read_json(place, "config.json")
        saved = read_json(place, "tokenizer_config.json")
        # Its warnings are of the class that we choose, and of a fault in Mistral's rules that it sees everywhere.
        noisy: tuple[str, ...] = ("tokenization_utils_base", "tokenization_utils_tokenizers")
        if VERSION_5 and str(model.get("model_type")).startswith(("mistral", "ministral")):
            noisy = ()
        with quietly(*noisy):
            tokenizer = _read(place, saved, model)
        if not tokenizer.chat_template:  # transformers reads this file only for a processor.
            tokenizer.chat_template = read_json(place, "chat_template.json").get("chat_template")
        tokenizer.end_of_turn = None
        if saved.get(_DOCUMENT_EOS) in tokenizer.get_added_vocab():
            tokenizer.end_of_turn = tokenizer.eos_token
            tokenizer.eos_token = saved[_DOCUMENT_EOS]
        # Kept in memory, since the folder may be a checkpoint that is gone by the next save.
        tokenizer.sentencepiece_bytes = None
        if pieces := model_file(place, _SENTENCEPIECE):
            tokenizer.sentencepiece_bytes = pieces.read_bytes()
    tokenizer.name_or_path = name_or_path
    return tokenizer


def _read(place: str, saved: dict[str, Any], model: dict[str, Any]) -> PreTrainedTokenizerFast:
    """Read a folder's tokenizer. `saved` and `model` are the contents of tokenizer_config.json and config.json."""
    options: dict[str, Any] = {}
    generic = "backend" in saved or saved.get("tokenizer_class") == "TokenizersBackend"  # saved by version 5
    if not VERSION_5:
        if isinstance(extra := saved.get("extra_special_tokens"), list):
            # Version 5's name for the list; version 4 takes a mapping under it, and crashes.
            options |= {"extra_special_tokens": {}, "additional_special_tokens": extra}
        reader = PreTrainedTokenizerFast if generic else AutoTokenizer
        return reader.from_pretrained(place, trust_remote_code=False, **options)

    kind = ""  # the class that version 4 would read the tokenizer with
    if not generic:
        by_type = {**TOKENIZER_MAPPING_NAMES, **_CLASSES}.get(model.get("model_type")) or ""
        kind = (saved.get("tokenizer_class") or model.get("tokenizer_class") or by_type).removesuffix("Fast")
        options |= dict.fromkeys(_stray_tokens(saved))
    pieces = model_file(place, _SENTENCEPIECE)
    has_json = model_file(place, "tokenizer.json") is not None
    if kind == "LlamaTokenizer" and pieces and (not has_json or saved.get("add_prefix_space") is not None):
        options["tokenizer_object"] = _from_sentencepiece(pieces, saved)
    elif not has_json:
        return AutoTokenizer.from_pretrained(place, trust_remote_code=False)
    tokenizer = PreTrainedTokenizerFast.from_pretrained(place, **options)
    _edit_as_version_4(tokenizer, kind, saved)
    return tokenizer


def _stray_tokens(saved: dict[str, Any]) -> list[str]:
    """Keys such as Code Llama's `fill_token`, which version 4 ignores and version 5 would add to the vocabulary."""
    known = set(PreTrainedTokenizerFast.SPECIAL_TOKENS_ATTRIBUTES)
    if isinstance(named := saved.get("extra_special_tokens"), dict):
        known.update(named)
    return [
        key
        for key, value in saved.items()
        if key.endswith("_token") and isinstance(value, str) and key not in known
    ]


def _edit_as_version_4(tokenizer: PreTrainedTokenizerFast, kind: str, saved: dict[str, Any]) -> None:
    """Apply version 4's edits: the class's default special tokens, its BOS and EOS, and the space before a text."""
    defaults: Mapping[str, inspect.Parameter] = {}
    if kind.endswith("Tokenizer") and (own := getattr(transformers, kind, None)):
        defaults = inspect.signature(own.__init__).parameters
    for key in ("bos_token", "eos_token", "unk_token", "pad_token"):
        default = getattr(defaults.get(key), "default", None)
        if isinstance(default, str) and key not in saved and getattr(tokenizer, key) is None:
            if default not in tokenizer.get_added_vocab():
                tokenizer.add_special_tokens({key: default})
            setattr(tokenizer, key, default)
    if kind in _ADDS_BOS:
        tokenizer.add_bos_token = saved.get("add_bos_token", _ADDS_BOS[kind])
        tokenizer.add_eos_token = saved.get("add_eos_token", False)
    splitter = tokenizer.backend_tokenizer.pre_tokenizer
    space = saved.get("add_prefix_space", False)
    if isinstance(splitter, pre_tokenizers.ByteLevel) and space is not None:
        splitter.add_prefix_space = space


def _from_sentencepiece(path: Path, saved: dict[str, Any]) -> Tokenizer:
    """Convert a SentencePiece model as version 4 does. Version 5 orders the merges by id, and ignores `legacy`."""
    from google.protobuf.message import DecodeError
    from transformers.convert_slow_tokenizer import import_protobuf
    from transformers.tokenization_utils_base import generate_merges

    try:
        proto = import_protobuf().ModelProto.FromString(path.read_bytes())
    except DecodeError:
        raise ValueError(f"{path.name} is not a SentencePiece model") from None
    scores = [(each.piece, each.score) for each in proto.pieces]
    if proto.trainer_spec.model_type == proto.trainer_spec.UNIGRAM:
        backend = Tokenizer(models.Unigram(scores, unk_id=0, byte_fallback=True))
    else:
        ids = {piece: index for index, (piece, _) in enumerate(scores)}
        options = {"unk_token": proto.trainer_spec.unk_piece, "fuse_unk": True, "byte_fallback": True}
        backend = Tokenizer(models.BPE(ids, generate_merges(ids, scores), **options))
    backend.add_tokens(
        [
            AddedToken(each.piece, normalized=False, special=each.type == each.CONTROL)
            for each in proto.pieces
            if each.type in (each.CONTROL, each.USER_DEFINED)
        ]
    )
    scheme = "never"
    normalizing: list[normalizers.Normalizer] = [normalizers.Replace(" ", "▁")]
    decoding = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    if saved.get("add_prefix_space") is not False:
        scheme = "first"
        normalizing.insert(0, normalizers.Prepend("▁"))
        decoding.append(decoders.Strip(" ", left=1))
    if saved.get("legacy") is False:
        backend.pre_tokenizer = pre_tokenizers.Metaspace("▁", prepend_scheme=scheme, split=False)
    else:
        backend.normalizer = normalizers.Sequence(normalizing)
    backend.decoder = decoders.Sequence(decoding)
    return backend


def spelling_of(tokenizer: PreTrainedTokenizerFast, token: int) -> str | None:
    """A token as a text would have it. `convert_ids_to_tokens` gives older Llama tokenizers' "</s>" as "▁</s>"."""
    if added := tokenizer.added_tokens_decoder.get(token):
        return added.content
    return tokenizer.convert_ids_to_tokens(token)


def save_tokenizer(tokenizer: PreTrainedTokenizerFast, folder: Path) -> None:
    """Save a tokenizer under the generic class, which version 5 reads as it is, in keys that both versions know.

    If the tokenizer has an `end_of_turn`, that is saved as the EOS, where llama.cpp looks for the token to stop on.
    """
    with with_os_errors():
        tokenizer.save_pretrained(folder)
    saved = read_json(folder, "tokenizer_config.json")
    # tokenizer.json has these already, and version 5 would rebuild its post-processor from them.
    for key in ("add_bos_token", "add_eos_token", "auto_map", "backend", "is_local", "local_files_only"):
        saved.pop(key, None)
    if isinstance(saved.get("extra_special_tokens"), list):
        saved["additional_special_tokens"] = saved.pop("extra_special_tokens")
    if named := saved.pop("model_specific_special_tokens", None):
        saved["extra_special_tokens"] = named
    # Older folders record where their files once lay.
    places = [key for key in saved if key.endswith(("_file", "_path", "_dir"))]
    for key in (*places, *_stray_tokens(saved)):
        del saved[key]
    saved["tokenizer_class"] = "PreTrainedTokenizerFast"
    saved["model_input_names"] = ["input_ids", "attention_mask"]  # `generate` refuses token_type_ids
    if pieces := getattr(tokenizer, "sentencepiece_bytes", None):
        (folder / _SENTENCEPIECE).write_bytes(pieces)  # without it, llama.cpp splits words differently
        saved |= sentencepiece_settings(tokenizer, read_json(folder, "tokenizer.json")["added_tokens"])
    saved.pop(_DOCUMENT_EOS, None)
    if end := getattr(tokenizer, "end_of_turn", None):
        saved |= {"eos_token": end, _DOCUMENT_EOS: tokenizer.eos_token}
        if specials := read_json(folder, "special_tokens_map.json"):  # only version 4 writes it
            write_json(folder / "special_tokens_map.json", specials | {"eos_token": end})
    write_json(folder / "tokenizer_config.json", saved)
