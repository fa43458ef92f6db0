"""Make the study's texts, models and shards.

    python prepare.py --german FOLDER --web FILE... --english PATH... --gsm8k FOLDER

It writes into the current folder, and skips what is there. docs/study.md names the texts.
"""

import argparse
import json
import random
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from cut_vocabulary import cut_model

from apex_composer.cli.reporting import reported
from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.convert.pipeline import convert
from apex_composer.data.read.conversations import ChatOptions
from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.passages import cut
from apex_composer.workflows.extend_vocab import extend_vocab

SMALL, MIDDLE, LARGER = (f"EleutherAI/pythia-{size}" for size in ("14m", "31m", "70m"))
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M"
KEPT_TOKENS = 6144
NEW_TOKENS = (512, 2048)
SEQ_LEN = 128
HELD_OUT_NOVELS = 4
DOCUMENT_CHARACTERS = 4000


def documents(novel: Path) -> Iterator[str]:
    """A novel in runs of whole paragraphs, so that a model meets the starts of documents as in a real corpus."""
    document = ""
    for paragraph in novel.read_text(encoding="utf-8").splitlines(keepends=True):
        document += paragraph
        if len(document) >= DOCUMENT_CHARACTERS and not paragraph.strip():
            yield document.strip()
            document = ""


def records(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as lines:
        return list(map(json.loads, lines))


def write_texts(name: str, texts: Iterable[str]) -> str:
    path = Path("texts", f"{name}.jsonl")
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts), encoding="utf-8")
    return str(path)


def write_held_out(name: str, tuning: Sequence[str], report: Sequence[str], model: str, rows: int) -> None:
    """A text for `compare --held-out`: as many passages that tune as that report, from different documents."""
    readers = [(Encoder(load_tokenizer(model)), SEQ_LEN)]
    halves = ([each for text in half for each in cut(text, readers)] for half in (tuning, report))
    write_texts(name, (each for half in halves for each in random.Random(0).sample(half, rows)))


def shards(name: str, inputs: Sequence[str], tokenizer: str, val_tokens: int = 512) -> None:
    out = Path("shards", name)
    convert(inputs, tokenizer=tokenizer, seq_len=SEQ_LEN, out=out, val_tokens=val_tokens, workers=1)


def cut_once(model: str, texts: Sequence[str], name: str) -> str:
    if not (out := Path("models", name)).exists():
        cut_model(model, texts, KEPT_TOKENS, out)
    return str(out)


def prepare_german(trained: Sequence[Path], held_out: Sequence[Path]) -> None:
    texts = [document for novel in trained for document in documents(novel)]
    corpus = write_texts("german", texts)
    for name, model in (("14m", SMALL), ("70m", LARGER)):
        base = cut_once(model, texts, name)
        for count in NEW_TOKENS:
            if not Path(extended := f"{base}+{count}").exists():
                extend_vocab(base, [corpus], tokens=count, out=extended, max_chars=10**7, llama_cpp=False)
    # The two models have one tokenizer, and so share their shards.
    for suffix in ("", *(f"+{count}" for count in NEW_TOKENS)):
        shards(f"german{suffix}", [corpus], f"models/14m{suffix}")
    tuning, report = ([each for novel in held_out[start::2] for each in documents(novel)] for start in (0, 1))
    write_held_out("german-held-out", tuning, report, "models/14m", rows=128)
    write_held_out("german-held-out-short", tuning, report, "models/14m", rows=32)


def prepare_web(files: Sequence[Path]) -> None:
    texts = sorted({record["text"] for file in files for record in records(file)})
    random.Random(0).shuffle(texts)
    tenth = len(texts) // 10
    shards("web", [write_texts("web", texts[2 * tenth :])], SMALL)
    write_held_out("web-held-out", texts[:tenth], texts[tenth : 2 * tenth], SMALL, rows=64)


def prepare_gsm8k(folder: Path) -> None:
    texts = [f"{row['question']}\n{row['answer']}" for row in records(folder / "train.jsonl")]
    model = cut_once(SMALL, texts, "14m-gsm8k")
    chat = ChatOptions(prompt_fields=("question",), response_field="answer", pack=True)
    for split, val_tokens in (("train", 32768), ("test", 16384)):
        inputs, out = [str(folder / f"{split}.jsonl")], Path("shards", f"gsm8k-{split}")
        convert(inputs, tokenizer=model, seq_len=384, out=out, val_tokens=val_tokens, workers=1, chat=chat)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--german", type=Path, required=True, help="a folder with a .txt file for each novel")
    parser.add_argument("--web", type=Path, nargs="+", required=True, help="JSON Lines with the field `text`")
    parser.add_argument("--english", nargs="+", required=True, help="inputs, as for `apex-composer convert`")
    parser.add_argument("--gsm8k", type=Path, required=True, help="a folder with train.jsonl and test.jsonl")
    arguments = parser.parse_args()
    novels = sorted(arguments.german.glob("*.txt"))
    if len(novels) < 2 * HELD_OUT_NOVELS:
        parser.error(
            f"{arguments.german} has {len(novels)} .txt files. Give at least {2 * HELD_OUT_NOVELS} novels."
        )
    held_out = novels[:: len(novels) // HELD_OUT_NOVELS][:HELD_OUT_NOVELS]
    trained = [novel for novel in novels if novel not in held_out]
    shards("smollm2/german", list(map(str, trained)), SMOLLM2, val_tokens=6144)
    shards("smollm2/english", arguments.english, SMOLLM2, val_tokens=1024)
    prepare_german(trained, held_out)
    prepare_web(arguments.web)
    prepare_gsm8k(arguments.gsm8k)


if __name__ == "__main__":
    with reported():
        main()
