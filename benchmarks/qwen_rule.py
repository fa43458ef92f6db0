"""Save SmolLM2's vocabulary with Qwen's normaliser and splitting rule, for where Qwen's own cannot be downloaded.

python benchmarks/qwen_rule.py DIR
"""

import argparse

from tokenizers import Regex, Tokenizer, normalizers, pre_tokenizers
from transformers import PreTrainedTokenizerFast

RULE = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+"
    r"|\s+(?!\S)|\s+"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", metavar="DIR")
    out = parser.parse_args().out
    smollm2 = PreTrainedTokenizerFast.from_pretrained("HuggingFaceTB/SmolLM2-135M")
    backend = Tokenizer.from_str(smollm2.backend_tokenizer.to_str())
    backend.normalizer = normalizers.NFC()
    backend.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex(RULE), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=smollm2.eos_token).save_pretrained(out)


if __name__ == "__main__":
    main()
