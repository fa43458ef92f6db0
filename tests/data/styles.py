"""Tiny tokenizers of each kind that Llama-family models have."""

import json

from tokenizers import (
    AddedToken,
    Tokenizer,
    decoders,
    models,
    normalizers,
    pre_tokenizers,
    processors,
    trainers,
)
from transformers import PreTrainedTokenizerFast

from tests.tiny import made_up_text, tiny_tokenizer


def sentencepiece_style(prepend_in_normalizer):
    """As Llama 2 and Mistral have it: a space goes before the text, and no pre-tokenizer splits it."""
    backend = Tokenizer(models.BPE(byte_fallback=True))
    backend.pre_tokenizer = pre_tokenizers.Metaspace()
    backend.train_from_iterator(
        [made_up_text(0, 3000)],
        trainers.BpeTrainer(vocab_size=200, special_tokens=["<s>", "</s>"], show_progress=False),
    )
    config = json.loads(backend.to_str())
    vocab = config["model"]["vocab"]
    vocab |= {f"<0x{byte:02X}>": len(vocab) + byte for byte in range(256)}
    backend = Tokenizer.from_str(json.dumps({**config, "pre_tokenizer": None}))
    if prepend_in_normalizer:
        backend.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    else:
        backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
    backend.decoder = decoders.Sequence(
        [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    )
    backend.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>")


def early_llama():
    """Its special tokens are looked for in normalised text, where they have gained a space in front."""
    config = sentencepiece_style(True).backend_tokenizer.to_str()
    backend = Tokenizer.from_str(config.replace('"normalized":false', '"normalized":true'))
    bos, eos = (AddedToken(name, normalized=True, special=True) for name in ("<s>", "</s>"))
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token=bos, eos_token=eos)


STYLES = {
    "byte-level": tiny_tokenizer,
    "prepending": lambda: sentencepiece_style(True),
    "metaspace": lambda: sentencepiece_style(False),
}
