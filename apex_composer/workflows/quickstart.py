"""The `quickstart` command: text to an APEX-trained model, with nothing to prepare."""

import logging
from collections.abc import Sequence
from pathlib import Path

from apex_composer.compat.huggingface_hub import HubUnreachable, require_source
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import write_text
from apex_composer.runs.recipe.loading import Draft, read_draft
from apex_composer.runs.recipe.yaml_files import read_yaml, to_yaml
from apex_composer.workflows.launch import command
from apex_composer.workflows.train import train

log = logging.getLogger(__name__)

_SEQ_LEN = 128
_HELD_OUT_TOKENS = 4096


def quickstart(out: Path, data: Sequence[str], model: str) -> None:
    """Convert `data`, write a recipe and train it. Each step resumes, and is one that a user can run by hand."""
    try:
        require_source(model, "config.json")
    except HubUnreachable:
        raise UserError(
            f"There is no network to download {model} from. "
            "Copy that model's folder to this machine, and pass --model FOLDER."
        ) from None
    recipe = out / "recipe.yaml"
    shards = out / "shards"
    keys = {
        "extends": "cpu",
        "out_dir": str(out),
        "model": {"name_or_path": model},
        "data": {"path": str(shards)},
    }
    if recipe.exists() and read_yaml(recipe).get("model") != keys["model"]:
        raise UserError(f"{recipe} is for another model. Choose another --out; nothing is overwritten.")
    if out.exists() and not recipe.exists() and not (out.is_dir() and all(map(_is_ours, out.iterdir()))):
        raise UserError(f"{out} holds something else. Choose another --out; nothing is overwritten.")

    from apex_composer.data.convert.pipeline import convert

    with explaining_os_errors(f"Cannot write to {out}", "Choose another --out."):
        out.mkdir(parents=True, exist_ok=True)
        inputs = list(data) or [str(_write_help_topics(out / "python-help.txt"))]
    convert(inputs, tokenizer=model, seq_len=_SEQ_LEN, out=shards, val_tokens=_HELD_OUT_TOKENS, workers=1)
    if not recipe.exists():
        write_text(recipe, to_yaml(keys))
    log.info("Running: %s", command(recipe, ranks=1))
    places = {"out_dir": keys["out_dir"], "data": keys["data"]}  # the folder may have been moved
    train(Draft((*read_draft(recipe).layers, ("--out", places))))


def _is_ours(path: Path) -> bool:
    return path.name in ("python-help.txt", "shards") or path.name.startswith(".")


def _write_help_topics(path: Path) -> Path:
    """Write Python's `help()` topics as a corpus. They quote one another, so each paragraph is kept once."""
    from pydoc_data.topics import topics

    paragraphs = []
    for _, topic in sorted(topics.items()):
        paragraphs += topic.strip().split("\n\n")
    if not path.exists():
        write_text(path, "\n\n".join(dict.fromkeys(paragraphs)) + "\n")
    return path
