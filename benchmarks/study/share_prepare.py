"""Make the texts and models for share.py, among them a small Llama that is pretrained here on English.

    python share_prepare.py --german FOLDER --latex FILE --web FILE... --english FILE...

It writes into the current folder, and skips what is there. docs/study.md names the texts.
"""

import argparse
import random
from collections.abc import Sequence
from pathlib import Path

import torch
from cut_vocabulary import cut_tokenizer
from plain_loop import LENGTH, Run, fit, shuffled, training_rows
from prepare import HELD_OUT_NOVELS, SMALL, cut_once, documents, records, write_texts
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.passages import cut
from apex_composer.workflows.extend_vocab import extend_vocab

LLAMA = Path("models/llama")
PRETRAINING = Run("llama", "english", 2**22, rate=2e-3, embeddings=3, rows=16)


def pretrain(english: Sequence[str]) -> None:
    old = AutoTokenizer.from_pretrained(SMALL)
    new = cut_tokenizer(old.backend_tokenizer, english, 2048)
    PreTrainedTokenizerFast(tokenizer_object=new, eos_token=old.eos_token).save_pretrained(LLAMA)
    sizes = {"hidden_size": 128, "intermediate_size": 352, "num_hidden_layers": 4, "num_attention_heads": 4}
    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(vocab_size=2048, bos_token_id=0, eos_token_id=0, **sizes))
    rows = shuffled(training_rows("llama", "english"), PRETRAINING.budget // LENGTH, 0)
    fit(model, PRETRAINING, rows, rows)
    model.save_pretrained(LLAMA)


def write_passages(name: str, texts: Sequence[str], count: int, models: Sequence[str]) -> None:
    readers = [(Encoder(load_tokenizer(f"models/{model}")), LENGTH) for model in models]
    write_texts(name, random.Random(0).sample([each for text in texts for each in cut(text, readers)], count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--german", type=Path, required=True, help="a folder with a .txt file for each novel")
    parser.add_argument("--latex", type=Path, required=True, help="JSON Lines with the field `text`")
    parser.add_argument("--web", type=Path, nargs="+", required=True, help="JSON Lines with the field `text`")
    parser.add_argument(
        "--english", type=Path, nargs="+", required=True, help="further English, as .txt files"
    )
    arguments = parser.parse_args()

    pages = sorted({record["text"] for file in arguments.web for record in records(file)})
    random.Random(0).shuffle(pages)
    english = pages[100:] + [document for file in arguments.english for document in documents(file)]
    write_texts("english", english)
    if not (LLAMA / "config.json").exists():
        pretrain(english)

    novels = sorted(arguments.german.glob("*.txt"))
    held_out = novels[:: len(novels) // HELD_OUT_NOVELS][:HELD_OUT_NOVELS]
    groups = ([each for each in novels if each not in held_out], held_out[0::2], held_out[1::2])
    german = [[document for novel in group for document in documents(novel)] for group in groups]
    chapters = [record["text"] for record in records(arguments.latex)]
    random.Random(0).shuffle(chapters)
    latex = [chapters[60:], chapters[:30], chapters[30:60]]

    for name, (trained, tuning, report) in (("german", german), ("latex", latex)):
        write_texts(name, trained)
        # A third of the text that chooses the vocabulary is English, so that forgetting can be measured.
        sample = ["\n".join(trained)[:1_000_000], "\n".join(english)[:500_000]]
        cut_once(SMALL, sample, f"14m-{name}")
        write_passages(f"{name}-tuning", tuning, 96, ["llama", f"14m-{name}"])
        write_passages(f"{name}-report", report, 192, ["llama", f"14m-{name}"])
    write_passages("english-report", pages[:100], 48, ["llama", "14m-german", "14m-latex"])
    for model, count in (("llama", 512), ("14m-german", 2048)):
        if not Path(out := f"models/{model}+{count}").exists():
            options = {"tokens": count, "out": out, "max_chars": 10**7, "llama_cpp": False}
            extend_vocab(f"models/{model}", ["texts/german.jsonl"], **options)


if __name__ == "__main__":
    main()
