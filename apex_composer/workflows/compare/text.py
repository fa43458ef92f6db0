"""The text that a comparison is judged on, which must be the same for every method."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch.utils.data import Subset

from apex_composer.comparison.grid import Contender
from apex_composer.comparison.parent import Parent
from apex_composer.comparison.yardstick import HALVES, TEXT, Yardstick
from apex_composer.data.convert.holdout import DEFAULT_MOST_TOKENS
from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.evaluation.passages import Reader, read_passages, write_passages
from apex_composer.runs.recipe.data_keys import RESERVED, Shards
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.corpus import Corpus
from apex_composer.training.model.source import ModelSource


def _digest(value: Any) -> str:
    """Hash a JSON value. Unlike `digest_of`, this keeps the order of keys, on which stored folders' names depend."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class OpenedRecipe:
    """A method's recipe, with the model and the data that it names."""

    recipe: Recipe
    source: ModelSource
    corpus: Corpus
    encoder: Encoder
    tokenizer: str  # its fingerprint
    fingerprints: Mapping[str, str]  # of the model and the data, as a run stores them
    parent: Parent | None = None

    @property
    def cuts(self) -> tuple[str, int]:
        """What decides how a text is cut into rows: the tokenizer and the rows' length."""
        return self.tokenizer, self.corpus.seq_len

    @property
    def most_rows(self) -> int | None:
        subset = self.recipe.eval_subset_num_batches
        return subset * self.recipe.global_train_batch_size if subset else None

    def measured(self) -> dict[str, str]:
        """A fingerprint of each held-out set's measured rows. A domain's covers its tuning and reporting halves."""

        def fingerprint(rows: Any) -> str:
            whole: Any = rows
            part: Any = range(len(rows))
            if isinstance(rows, Subset):
                whole = rows.dataset
                part = rows.indices
            part = part[: self.most_rows]
            first = whole[0].tokens.tolist()  # stands in for the hashes that other tools' shards lack
            masked = self.corpus.mask_documents
            return _digest([self.tokenizer, whole.shards.contents(), first, part.start, part.stop, masked])

        held_out = self.corpus.held_out
        sets = {name: fingerprint(rows) for name, rows in held_out.watch.items()}
        halves = {name: fingerprint(rows) for name, rows in held_out.domains.items()}
        return sets | {name: half + sets.get(f"{RESERVED}/{name}", "") for name, half in halves.items()}


@dataclass(frozen=True)
class CommonText:
    """The text that all methods are judged on, and the rule that turns their losses on it into a comparison's."""

    yardstick: Yardstick
    # With --held-out: the passages of each half of each domain, and the folder of shards that each method reads.
    sets: Mapping[str, Sequence[str]] = field(default_factory=dict)
    folders: Mapping[Contender, tuple[Path, Reader]] = field(default_factory=dict)

    def watched_by(self, contender: Contender, recipe: Recipe) -> Recipe:
        """Add the text of --held-out, if there is one, to the recipe's watched sets."""
        if not self.sets:
            return recipe
        watch = {**recipe.data.watch, TEXT: Shards(path=str(self.folders[contender][0] / "train"))}
        return recipe.model_copy(update={"data": recipe.data.model_copy(update={"watch": watch})})

    def write(self, contender: Contender) -> None:
        if not self.sets:
            return
        folder, reader = self.folders[contender]
        if not folder.exists():
            write_passages(folder, self.sets, reader)


def common_text(opened: Mapping[Contender, OpenedRecipe], inputs: Sequence[str], folder: Path) -> CommonText:
    """Choose the text to judge on: `inputs` if given, or else the baseline's held-out rows. This writes nothing."""
    baseline = next(iter(opened.values()))
    if not inputs:
        _require_same_rows(opened)
        return CommonText(Yardstick(baseline.corpus.held_out.shares))
    bits = any(each.tokenizer != baseline.tokenizer for each in opened.values())
    for each in opened.values():
        if TEXT in (*each.recipe.data.watch, *each.recipe.data.mix):
            raise UserError(f"--held-out needs the name `{TEXT}`. Rename the set under `data` that has it.")
        if bits and each.corpus.held_out.byte_lengths is None:
            raise UserError(
                f"{each.encoder.name}: this tokenizer does not say which bytes its tokens stand for, so it cannot "
                "be compared with another. Use a byte-level or a SentencePiece one."
            )
    readers = {each.cuts: (each.encoder, each.corpus.seq_len) for each in opened.values()}
    half = min(
        each.most_rows or max(1, DEFAULT_MOST_TOKENS // each.corpus.seq_len) for each in opened.values()
    )
    try:
        domains = read_passages(inputs, list(readers.values()), 2 * half, ReadOptions())
    except UserError as error:
        raise UserError(f"--held-out: {error}") from None
    sets: dict[str, list[str]] = {}
    for name, passages in domains.items():
        if len(passages) < 2:
            raise UserError(f"--held-out: `{name}` has too little text for two rows. Give it more.")
        middle = len(passages) // 2
        sets |= {f"{HALVES[0]}/{name}": passages[:middle], f"{HALVES[1]}/{name}": passages[middle:]}
    sizes = {f"{TEXT}/{name}": len("".join(passages).encode()) for name, passages in sets.items()}
    shares = baseline.corpus.held_out.shares
    if not domains.keys() <= shares.keys():
        shares = {name: sum(sizes[f"{TEXT}/{half}/{name}"] for half in HALVES) for name in domains}
    total = sum(shares[name] for name in domains)
    # A folder is named for what it holds, so other text or other cuts show as a change in the runs' recipes.
    folders = {
        contender: (folder / TEXT / _digest([each.cuts, sets]), readers[each.cuts])
        for contender, each in opened.items()
    }
    return CommonText(Yardstick({name: shares[name] / total for name in domains}, sizes, bits), sets, folders)


def _require_same_rows(opened: Mapping[Contender, OpenedRecipe]) -> None:
    (_, baseline), *others = opened.items()
    if not any(name.startswith(f"{RESERVED}/") for name in baseline.corpus.held_out.watch):
        raise UserError(
            f"{baseline.recipe.data.path} has too few held-out rows to tune on one half and report on the other. "
            "Convert it with a larger --val-tokens, or give --held-out a text."
        )
    theirs = baseline.measured()
    for contender, each in others:
        ours = each.measured()
        if all(ours.get(name) == theirs[name] for name in baseline.corpus.held_out.domains):
            continue
        if each.most_rows != baseline.most_rows and each.recipe.data == baseline.recipe.data:
            raise UserError(
                f"{contender.place} would be measured on another number of held-out rows than the baseline, since "
                "`eval_subset_num_batches` counts batches. Remove that key, or change it with the batch size."
            )
        cause = "would be measured on"
        if each.tokenizer != baseline.tokenizer:
            cause = "has another tokenizer, and so"
        raise UserError(
            f"{contender.place} {cause} other held-out rows than the baseline; one may even train on the other's. "
            "Add --held-out FILE, with text that is in neither's shards, and both are measured on that."
        )
