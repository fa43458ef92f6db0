"""Make the study's untrained Llama, its tokenizer, and the shards for it and for SmolLM2.

    python prepare.py --english PATH... --german FOLDER

It writes into the current folder, and skips what is there. docs/study.md names the texts.
"""

import argparse
from pathlib import Path

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from apex_composer.cli.reporting import reported
from apex_composer.data.convert import convert
from apex_composer.data.documents import Document, ReadOptions, read_documents
from apex_composer.data.inputs import find_inputs
from apex_composer.runs.files import new_folder

VOCABULARY = 4096
SEQ_LEN = 128
UNSEEN_NOVELS = 4
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M"


def train_tokenizer(inputs: list[str]) -> PreTrainedTokenizerFast:
    """On the English alone, as a real model's tokenizer is made before anyone continues it."""
    records = (
        each for source in find_inputs(inputs).sources for each in read_documents(source, ReadOptions())
    )
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY,
        special_tokens=["</s>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator((each.text for each in records if isinstance(each, Document)), trainer)
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="</s>")


def untrained_llama() -> LlamaForCausalLM:
    """TinyLlama in small: grouped-query attention, an untied head, and an FFN 2.75 times as wide as the model."""
    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=VOCABULARY,
        hidden_size=128,
        intermediate_size=352,
        num_hidden_layers=6,
        num_attention_heads=8,
        num_key_value_heads=4,
        max_position_embeddings=SEQ_LEN,
        bos_token_id=None,
        eos_token_id=0,
    )
    return LlamaForCausalLM(config)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--english", nargs="+", required=True, help="inputs, as for `apex-composer convert`")
    parser.add_argument("--german", type=Path, required=True, help="a folder with a .txt file for each novel")
    arguments = parser.parse_args()
    novels = sorted(map(str, arguments.german.glob("*.txt")))
    if len(novels) < 2 * UNSEEN_NOVELS:
        parser.error(
            f"{arguments.german} has {len(novels)} .txt files. Give at least {2 * UNSEEN_NOVELS} novels."
        )
    unseen = novels[:: len(novels) // UNSEEN_NOVELS][:UNSEEN_NOVELS]
    texts = {"english": arguments.english, "german": [n for n in novels if n not in unseen], "unseen": unseen}

    if not Path("untrained").exists():
        tokenizer = train_tokenizer(arguments.english)
        with new_folder(Path("untrained")) as folder:
            untrained_llama().save_pretrained(folder)
            tokenizer.save_pretrained(folder)
    held_out = {
        "small": ("untrained", {"english": 8192, "german": 32768, "unseen": 16384}),
        "smollm2": (SMOLLM2, {"english": 1024, "german": 6144}),
    }
    for name, (tokenizer_name, sizes) in held_out.items():
        for text, size in sizes.items():
            out = Path("shards", name, text)
            convert(
                texts[text], tokenizer=tokenizer_name, seq_len=SEQ_LEN, out=out, val_tokens=size, workers=1
            )


if __name__ == "__main__":
    with reported():
        main()
