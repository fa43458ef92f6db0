"""Make the texts, models and shards for one part of the study. docs/study.md names the texts.

    python prepare.py tables --german FOLDER --web FILE... --english PATH... --gsm8k FOLDER    for run.sh
    python prepare.py shares --german FOLDER --web FILE... --english FILE... --latex FILE      for share.py
    python prepare.py rates  --german FOLDER --web FILE... --gsm8k FOLDER --latex FILE         for rate.py
    python prepare.py replay --german FOLDER --web FILE...                                     for replay.py

It writes into the current folder, and skips what is there. So give each part a folder of its own.
"""

import argparse
import inspect
import json
import random
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch
from cut_vocabulary import cut_model, cut_tokenizer
from plain_loop import LENGTH, Run, fit, records, shuffled, training_rows
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from apex_composer.cli.reporting import reported
from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.convert.pipeline import convert
from apex_composer.data.read.conversations import ChatOptions
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.evaluation.passages import cut
from apex_composer.workflows.extend_vocab import extend_vocab

SMALL, MIDDLE, LARGER = (f"EleutherAI/pythia-{size}" for size in ("14m", "31m", "70m"))
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M"
KEPT_TOKENS = 6144
HELD_OUT_NOVELS = 4
DOCUMENT_CHARACTERS = 4000
LLAMA = Path("models/llama")
PRETRAINING = Run("llama", "english", 2**22, rate=2e-3, embeddings=3, rows=16)
GSM8K = ChatOptions(prompt_fields=("question",), response_field="answer", pack=True)
TEXTS = {
    "german": {"help": "a folder with a .txt file for each novel"},
    "web": {"help": "JSON Lines with the field `text`", "nargs": "+"},
    "english": {"help": ".txt files, or for `tables` whatever `convert` reads", "nargs": "+"},
    "gsm8k": {"help": "a folder with train.jsonl and test.jsonl"},
    "latex": {"help": "JSON Lines with the field `text`"},
}


def documents(novels: Iterable[Path]) -> Iterator[str]:
    """Cut novels into runs of whole paragraphs, so that a model meets the starts of documents as in a real corpus."""
    for novel in novels:
        document = ""
        for paragraph in novel.read_text(encoding="utf-8").splitlines(keepends=True):
            document += paragraph
            if len(document) >= DOCUMENT_CHARACTERS and not paragraph.strip():
                yield document.strip()
                document = ""


def split_novels(folder: Path) -> tuple[list[Path], list[Path], list[Path]]:
    """Return the novels that train, those that tune and those that report."""
    novels = sorted(folder.glob("*.txt"))
    if len(novels) < 2 * HELD_OUT_NOVELS:
        raise UserError(f"{folder} has {len(novels)} .txt files. Give at least {2 * HELD_OUT_NOVELS} novels.")
    held_out = novels[:: len(novels) // HELD_OUT_NOVELS][:HELD_OUT_NOVELS]
    return [novel for novel in novels if novel not in held_out], held_out[0::2], held_out[1::2]


def web_pages(files: Sequence[Path]) -> list[str]:
    return sorted({record["text"] for file in files for record in records(file)})


def answered(problems: Sequence[dict[str, str]]) -> list[str]:
    return [f"{problem['question']}\n{problem['answer']}" for problem in problems]


def write_texts(name: str, texts: Iterable[str]) -> str:
    path = Path("texts", f"{name}.jsonl")
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts), encoding="utf-8")
    return str(path)


def write_passages(name: str, groups: Sequence[Sequence[str]], count: int, models: Sequence[str]) -> None:
    """Write `count` passages from each group of texts in turn. Each fits in one row of all the `models`."""
    readers = [(Encoder(load_tokenizer(model)), LENGTH) for model in models]
    chosen = []
    for texts in groups:
        passages = [passage for text in texts for passage in cut(text, readers)]
        chosen += random.Random(0).sample(passages, count)
    write_texts(name, chosen)


def shards(name: str, inputs: Sequence[str], tokenizer: str, val_tokens: int = 512) -> None:
    out = Path("shards", name)
    convert(inputs, tokenizer=tokenizer, seq_len=LENGTH, out=out, val_tokens=val_tokens, workers=1)


def cut_once(model: str, texts: Sequence[str], name: str) -> str:
    out = Path("models", name)
    if not out.exists():
        cut_model(model, texts, KEPT_TOKENS, out)
    return str(out)


def extend_once(model: str, count: int) -> str:
    """Give a model `count` more tokens, for the German."""
    out = f"{model}+{count}"
    if not Path(out).exists():
        extend_vocab(model, ["texts/german.jsonl"], tokens=count, out=out, max_chars=10**7, llama_cpp=False)
    return out


def pretrain_llama(english: Sequence[str]) -> None:
    old = AutoTokenizer.from_pretrained(SMALL)
    new = cut_tokenizer(old.backend_tokenizer, english, 2048)
    PreTrainedTokenizerFast(tokenizer_object=new, eos_token=old.eos_token).save_pretrained(LLAMA)
    sizes = {"hidden_size": 128, "intermediate_size": 352, "num_hidden_layers": 4, "num_attention_heads": 4}
    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(vocab_size=2048, bos_token_id=0, eos_token_id=0, **sizes))
    rows = shuffled(training_rows("llama", "english"), PRETRAINING.budget // LENGTH, 0)
    fit(model, PRETRAINING, rows, rows)
    model.save_pretrained(LLAMA)


def tables(german: Path, web: list[Path], english: list[Path], gsm8k: Path) -> None:
    novels = split_novels(german)
    shards("smollm2/german", list(map(str, novels[0])), SMOLLM2, val_tokens=6144)
    shards("smollm2/english", list(map(str, english)), SMOLLM2, val_tokens=1024)

    trained, tuning, report = (list(documents(group)) for group in novels)
    corpus = write_texts("german", trained)
    small = cut_once(SMALL, trained, "14m")
    cut_once(LARGER, trained, "70m")  # It has the same tokenizer, and so reads the same shards.
    shards("german", [corpus], small)
    shards("german+2048", [corpus], extend_once(small, 2048))
    write_passages("german-held-out", [tuning, report], 128, [small])
    write_passages("german-held-out-short", [tuning, report], 32, [small])

    pages = web_pages(web)
    random.Random(0).shuffle(pages)
    tenth = len(pages) // 10
    shards("web", [write_texts("web", pages[2 * tenth :])], SMALL)
    write_passages("web-held-out", [pages[:tenth], pages[tenth : 2 * tenth]], 64, [SMALL])

    model = cut_once(SMALL, answered(records(gsm8k / "train.jsonl")), "14m-gsm8k")
    for split, val_tokens in (("train", 32768), ("test", 16384)):
        inputs = [str(gsm8k / f"{split}.jsonl")]
        out = Path("shards", f"gsm8k-{split}")
        convert(inputs, tokenizer=model, seq_len=384, out=out, val_tokens=val_tokens, workers=1, chat=GSM8K)


def shares(german: Path, web: list[Path], english: list[Path], latex: Path) -> None:
    novels = [list(documents(group)) for group in split_novels(german)]
    pages = web_pages(web)
    random.Random(0).shuffle(pages)
    known = [*pages[100:], *documents(english)]
    write_texts("english", known)
    if not (LLAMA / "config.json").exists():
        pretrain_llama(known)

    chapters = [record["text"] for record in records(latex)]
    random.Random(0).shuffle(chapters)
    splits = {"german": novels, "latex": [chapters[60:], chapters[:30], chapters[30:60]]}
    for name, (trained, tuning, report) in splits.items():
        write_texts(name, trained)
        # A third of the text that chooses the vocabulary is English, so that forgetting can be measured.
        sample = ["\n".join(trained)[:1_000_000], "\n".join(known)[:500_000]]
        models = [str(LLAMA), cut_once(SMALL, sample, f"14m-{name}")]
        write_passages(f"{name}-tuning", [tuning], 96, models)
        write_passages(f"{name}-report", [report], 192, models)
    write_passages("english-report", [pages[:100]], 48, [str(LLAMA), "models/14m-german", "models/14m-latex"])
    extend_once(str(LLAMA), 512)
    extend_once("models/14m-german", 2048)


def rates(german: Path, web: list[Path], gsm8k: Path, latex: Path) -> None:
    novels = list(documents(sorted(german.glob("*.txt"))))
    chapters = [record["text"] for record in records(latex)]
    problems = records(gsm8k / "train.jsonl")[:2000]
    write_texts("german", novels)
    write_texts("web", web_pages(web))
    write_texts("latex", chapters)
    Path("texts/chat.jsonl").write_text("".join(json.dumps(problem) + "\n" for problem in problems))
    cut_once(MIDDLE, chapters, "31m-latex")
    cut_once(SMALL, novels, "14m-german")
    cut_once(LARGER, novels, "70m-german")
    cut_once(SMALL, answered(problems), "14m-chat")
    cut_once(LARGER, answered(problems), "70m-chat")


def replay(german: Path, web: list[Path]) -> None:
    trained, _, report = (list(documents(group)) for group in split_novels(german))
    pages = web_pages(web)
    random.Random(0).shuffle(pages)
    shards("german", [write_texts("german", random.Random(0).sample(trained, 200))], SMALL, val_tokens=0)
    shards("english", [write_texts("english", pages[100:300])], SMALL, val_tokens=0)
    write_passages("german-report", [report], 32, [SMALL])
    write_passages("english-report", [pages[:100]], 48, [SMALL])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = parser.add_subparsers(required=True, metavar="{tables,shares,rates,replay}")
    for prepare in (tables, shares, rates, replay):
        part = parts.add_parser(prepare.__name__)
        part.set_defaults(prepare=prepare)
        for name in inspect.signature(prepare).parameters:
            part.add_argument(f"--{name}", type=Path, required=True, **TEXTS[name])
    texts = vars(parser.parse_args())
    texts.pop("prepare")(**texts)


if __name__ == "__main__":
    with reported():
        main()
