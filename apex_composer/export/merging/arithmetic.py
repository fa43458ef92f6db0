"""The merge itself: base + keep × (mean − base) + (instruct − base), for each tensor in turn."""

import copy
import logging
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from huggingface_hub import split_state_dict_into_shards_factory
from torch import Tensor

from apex_composer.compat.transformers.configs import save_configs
from apex_composer.compat.transformers.saving import share_weights
from apex_composer.compat.transformers.tokenizers import save_tokenizer
from apex_composer.data.read.progress import progress_bar
from apex_composer.errors import UserError
from apex_composer.export.merging import tokens
from apex_composer.export.merging.tokens import Rows, Vocabulary
from apex_composer.export.merging.weights import EMBEDDINGS, HEAD, Weights, write_file, write_index
from apex_composer.report.tables import evenly_spaced
from apex_composer.training.model.source import ModelSource

log = logging.getLogger(__name__)

FILE_BYTES = 2 * 10**9  # A larger tensor gets a file of its own.
_BLOCK = 1 << 20  # the values that are widened to fp32 at a time
_SAMPLED_MATRICES = 16
_ROPE_KEYS = ("rope_parameters", "rope_theta", "rope_scaling")


@dataclass(frozen=True)
class Member:
    """One of the models that go into a merge."""

    source: ModelSource
    weights: Weights
    vocabulary: Vocabulary

    @classmethod
    def of(cls, source: ModelSource, weights: Weights) -> "Member":
        return cls(source, weights, Vocabulary(source.tokenizer, weights.rows))


class Merge:
    """The mean of `models`, and what is needed to step back toward `base` or to add the difference of `instruct`.

    The result has the config and the tokenizer of `lead`, the first of the models with the most tokens.
    """

    def __init__(self, models: Sequence[Member], base: Member | None, instruct: Member | None) -> None:
        self._models = models
        self._base = base
        self._instruct = instruct
        self.lead = max(models, key=lambda each: len(each.vocabulary.ids))
        relatives = [each for each in (*models, base) if each]
        members = [each for each in (*relatives, instruct) if each]
        for member in members:
            _require_same_tensors(member, self.lead)
            _require_no_other_tokens(member, self.lead, added_too=any(member is each for each in models))
            _warn_of_other_rope(member, self.lead)

        source = self.lead.source
        rows = self.lead.weights.rows
        chat_only: set[str] = set()
        if instruct:
            source = tokens.for_chat(source, instruct.source)
            chat_only = tokens.chat_only(instruct.vocabulary, [each.vocabulary for each in relatives])
            ids = source.tokenizer.backend_tokenizer.get_vocab()
            rows = max([rows, *(ids[token] + 1 for token in chat_only)])
        self._vocabulary = Vocabulary(source.tokenizer, rows)
        self._own_rows = [tokens.own_rows(self._vocabulary, each.vocabulary, chat_only) for each in relatives]
        if base and instruct:
            self._instruct_rows, self._base_rows = tokens.difference_rows(
                self._vocabulary, instruct.vocabulary, base.vocabulary, chat_only
            )

        # By key, the name that each of the result's tensors is stored under.
        self._names = self.lead.weights.names | {EMBEDDINGS: self.lead.weights.embeddings_name}
        untied = [each for each in (self.lead, *members) if not each.weights.tied]
        if untied:
            self._names[HEAD] = untied[0].weights.names[HEAD]
        else:
            del self._names[HEAD]
        config = copy.deepcopy(source.config)
        config.tie_word_embeddings = not untied
        config.vocab_size = rows
        config.dtype = self._outline(EMBEDDINGS).dtype
        self.source = replace(source, config=config)

    def write(self, folder: Path, keep: float) -> None:
        """Write the merged model into an empty folder. Memory holds one file's tensors, one sum and one term."""
        sizes = {key: self._outline(key).nbytes for key in self._names}
        split = split_state_dict_into_shards_factory(
            sizes,
            get_storage_size=int,
            filename_pattern="model{suffix}.safetensors",
            max_shard_size=FILE_BYTES,
        )
        with progress_bar("Merging", "files") as report:
            for done, (filename, keys) in enumerate(split.filename_to_tensors.items()):
                report(done / len(split.filename_to_tensors), done)
                write_file({self._names[key]: self._tensor(key, keep) for key in keys}, folder / filename)
        if split.is_sharded:
            files = {self._names[key]: filename for key, filename in split.tensor_to_filename.items()}
            write_index(files, sum(sizes.values()), folder)
        save_configs(self.source.config, self.source.generation, folder)
        save_tokenizer(self.source.tokenizer, folder)
        self.source.untrained.complete(folder, self.source.config)
        share_weights(folder)

    def _outline(self, key: str) -> Tensor:
        """Return a tensor without values that has the result's shape and dtype."""
        outline = self.lead.weights.outlines[key]
        if self.lead.weights.is_table(key):
            return outline.new_empty(self._vocabulary.rows, *outline.shape[1:])
        return outline

    def _tensor(self, key: str, keep: float) -> Tensor:
        """Work out one tensor in fp32, in an order that leaves exact a weight that no training has moved."""
        outline = self._outline(key)
        if not outline.is_floating_point():
            return self.lead.weights.read(key).clone()
        total = torch.zeros(outline.shape)

        def apply(operation: Callable[[Tensor, Tensor], Tensor], member: Member, rows: Rows) -> None:
            term = member.weights.read(key)
            blocks: Iterator[tuple[Tensor, Tensor]]
            if member.weights.is_table(key):
                blocks = _table_blocks(total, term, rows)
            else:
                blocks = zip(total.view(-1).split(_BLOCK), term.reshape(-1).split(_BLOCK), strict=True)
            for mine, theirs in blocks:
                operation(mine, theirs.float())

        for number, model in enumerate(self._models):  # a running mean
            apply(partial(Tensor.lerp_, weight=1 / (number + 1)), model, self._own_rows[number])
        if self._base and keep < 1:
            apply(partial(Tensor.lerp_, weight=1 - keep), self._base, self._own_rows[-1])
        if self._base and self._instruct:
            apply(Tensor.sub_, self._base, self._base_rows)
            apply(Tensor.add_, self._instruct, self._instruct_rows)
        return total.to(outline.dtype)


def _table_blocks(total: Tensor, table: Tensor, rows: Rows) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each block of `total`, with the rows of `table` that stand for its tokens."""
    step = max(1, _BLOCK // table[0].numel())
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        block = table[[max(each, default=0) for each in some]].float()
        for place, each in enumerate(some):
            if len(each) != 1:
                block[place] = table[list(each)].float().sum(0) / max(1, len(each))
        yield total[start : start + step], block


def correlation(first: Weights, second: Weights) -> float:
    """Return the median correlation of some matrices from all over two models that have the same tensors."""
    matrices = [
        key
        for key, outline in sorted(first.outlines.items())
        if outline.ndim > 1 and outline.is_floating_point() and not first.is_table(key)
    ]
    found = []
    for key in evenly_spaced(matrices, _SAMPLED_MATRICES):
        pair = torch.stack([each.read(key).reshape(-1)[:_BLOCK].float() for each in (first, second)])
        found.append(torch.corrcoef(pair)[0, 1].nan_to_num().item())
    return statistics.median(found)


def _require_same_tensors(member: Member, lead: Member) -> None:
    mine = member.weights
    theirs = lead.weights

    def refusal(difference: str) -> UserError:
        return UserError(
            f"{mine.name} and {theirs.name} do not share a base: {difference}. Merge models that were trained from one."
        )

    if member.source.config.model_type != lead.source.config.model_type:
        raise refusal(
            f"they are `{member.source.config.model_type}` and `{lead.source.config.model_type}` models"
        )
    if unshared := mine.names.keys() ^ theirs.names.keys():
        raise refusal(f"only one of them has {min(unshared)}")
    for key, outline in mine.outlines.items():
        other = theirs.outlines[key]
        free = int(mine.is_table(key) and theirs.is_table(key))  # Tables may differ in their number of rows.
        if outline.shape[free:] != other.shape[free:]:
            raise refusal(f"they have {key} in the shapes {tuple(outline.shape)} and {tuple(other.shape)}")
        if not outline.is_floating_point() and not torch.equal(mine.read(key), theirs.read(key)):
            raise refusal(f"they have other whole numbers in {key}")


def _require_no_other_tokens(member: Member, lead: Member, *, added_too: bool) -> None:
    """Refuse a model with tokens that the result would lose."""
    lost = member.vocabulary.ids.keys() - lead.vocabulary.ids.keys()
    if not added_too:
        lost -= member.vocabulary.added
    if lost:
        raise UserError(
            f"{member.weights.name} has {len(lost):,} tokens that {lead.weights.name} lacks, such as {min(lost)!r}. "
            "Merge models with one vocabulary, or with one that extends the others'."
        )


def _warn_of_other_rope(member: Member, lead: Member) -> None:
    for key in _ROPE_KEYS:
        if getattr(member.source.config, key, None) != getattr(lead.source.config, key, None):
            log.warning(
                "%s has another `%s` than %s, whose config the result takes. Measure the result before you use it.",
                member.weights.name,
                key,
                lead.weights.name,
            )
            return
