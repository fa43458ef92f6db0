"""The checks that `plan` and `train` make first, so that a bad recipe fails at once and not an hour in."""

import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from apex_composer.compat.transformers.running import empty_model
from apex_composer.data.load.foreign import check_tokenizer
from apex_composer.data.tokenize.text import Encoder, largest_id
from apex_composer.errors import UserError
from apex_composer.evaluation.prompts import encode_prompts
from apex_composer.model.decoder import find_decoder
from apex_composer.model.layout import sites_of
from apex_composer.planning.unlearnt import unlearnt_tokens
from apex_composer.runs.checkpoints import CheckpointStore
from apex_composer.runs.folder import FINGERPRINTS, StoredConfig
from apex_composer.runs.recipe.changes import rows_named
from apex_composer.runs.recipe.timeline import Timeline, counts_epochs
from apex_composer.runs.start import Start, folder_of
from apex_composer.training.attention.degrees import check_degree, working_degrees
from apex_composer.training.attention.documents import describe_leak
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods import METHODS
from apex_composer.training.model.float8 import check_float8
from apex_composer.training.model.size import Size, measure

if TYPE_CHECKING:
    from apex_composer.training.corpus import Corpus

_ASSUMED_SEQ_LEN = 2048
_ASSUMED_ROWS = 100_000


@dataclass(frozen=True)
class Checked:
    timeline: Timeline
    size: Size
    warnings: list[str]
    unlearnt: tuple[int, ...] | None  # as `unlearnt_tokens` gives them

    @property
    def left_bytes(self) -> int:
        """What a phase leaves on the disk when the next begins."""
        timeline = self.timeline
        if timeline.recipe.save_num_checkpoints_to_keep < 0:
            return self.size.disk_bytes(timeline)
        return self.size.stored_bytes(timeline, 2 if timeline.branch_point else 1)


def check_method(start: Start, config: Any) -> None:
    recipe = start.recipe
    if not METHODS[recipe.method.name].needs_sites:
        return
    try:
        sites_of(find_decoder(empty_model(config, "meta")), 0.5)
    except ValueError as error:
        raise UserError(
            f"{recipe.model.name_or_path}: `method.name: {recipe.method.name}` cannot train it. {error} "
            "Use `method.name=full` or `method.name=lora`."
        ) from None


def check_run(
    start: Start,
    hardware: Hardware,
    config: Any,
    tokenizer: Any,
    corpus: "Corpus | None",
    unlearnt: tuple[int, ...] | None = None,
    earlier: Sequence[Checked] = (),
) -> Checked:
    """Refuse a run that cannot work, and collect warnings for one that can. `plan` may give no tokenizer or corpus.

    Unless the `unlearnt` tokens are given, they are looked for in whatever weights are at hand. A phase is
    checked after the `earlier` ones that have yet to finish.
    """
    recipe = start.recipe
    warnings: list[str] = []
    check_degree(hardware, config)
    hardware.check(working_degrees(hardware, config))
    if hardware.fp8:
        check_float8(hardware, config)
    if tokenizer is not None and largest_id(tokenizer) >= config.vocab_size:
        raise UserError(
            f"{recipe.model.name_or_path}: its tokenizer has {len(tokenizer)} ids and its embedding only "
            f"{config.vocab_size}. Resize the embedding and save the model again."
        )
    if corpus is not None:
        _check_corpus(start, corpus)
        _check_foreign_shards(start, corpus, tokenizer)
    timeline = timeline_of(start, config, corpus, warnings)
    _check_lengths(start, timeline, config)
    if corpus is not None and not corpus.held_out:
        warnings.append("The data has no held-out set, so nothing will show whether the model improved.")
    if recipe.prompts and tokenizer is not None and corpus is not None:
        encode_prompts(recipe.prompts, tokenizer, corpus.chat.template if corpus.chat else None, config)
    if unlearnt is None:
        unlearnt = unlearnt_tokens(start, config, tokenizer, corpus, download=False)
    size = measure(config, recipe, unlearnt or ())
    if earlier and size.model != earlier[-1].size.model:
        raise UserError(
            "`model.config_overrides` changes the shape of the weights, which no phase can. Undo that."
        )
    if corpus is not None and corpus.batch_format.documents and size.recurrent and not start.own:
        raise UserError(describe_leak(config.model_type))
    if recipe.optimizer.embedding_lr_scale != 1 and not size.embeddings_train and unlearnt == ():
        warnings.append(
            "`optimizer.embedding_lr_scale` changes nothing, as this method freezes the embeddings."
        )
    if recipe.benchmarks and size.quantised and hardware.gpu and 2 * size.model > hardware.memory:
        raise UserError(
            f"`benchmarks` would load the whole export, of {2 * size.model / 1e9:.0f} GB, which this GPU cannot hold. "
            "Use `benchmarks=null`, and later run `apex-composer eval` on a larger one."
        )
    share = (size.trainable - size.token_vectors) / size.model
    wanted = getattr(recipe.method, "trainable", None)
    if wanted and share < 1 and abs(share - wanted) > 0.05 * wanted:
        warnings.append(
            f"`method.trainable` is {wanted:.2%}, but the nearest that the method has is {share:.2%}."
        )
    if shortage := _check_out_dir(timeline, size, earlier):
        if corpus is not None:
            raise UserError(shortage)
        warnings.append(shortage)  # Without the data, this may not be the machine that will train.
    return Checked(timeline, size, warnings, unlearnt)


def _positions(config: Any) -> int:
    return getattr(config, "max_position_embeddings", None) or _ASSUMED_SEQ_LEN


def timeline_of(start: Start, config: Any, corpus: "Corpus | None", warnings: list[str]) -> Timeline:
    """Return a run's timeline. If its data is not at hand, add a warning for each assumption."""
    if corpus is not None:
        return start.timeline(corpus.seq_len, corpus.rows, corpus.full_rows)
    recipe = start.recipe
    rows = None
    if counts_epochs(recipe):
        rows = _ASSUMED_ROWS
        warnings.append(f"An epoch of {rows:,} full rows is assumed. Every length and time scales with it.")
    seq_len = recipe.max_seq_len
    if seq_len is None:
        seq_len = min(_positions(config), _ASSUMED_SEQ_LEN)
        warnings.append(f"Rows of {seq_len} tokens are assumed. Give `max_seq_len` for another length.")
    return start.timeline(seq_len, rows)


def _check_lengths(start: Start, timeline: Timeline, config: Any) -> None:
    """Refuse times that do not fit the run, a branch with nothing left to train, and rows that are too long."""
    timeline.check()
    if start.resumed and start.resumed.batch >= timeline.total and not start.own:
        raise UserError(
            f"`load_path` is at batch {start.resumed.batch}, and this run ends at {timeline.total}. "
            "Raise `max_duration`: a branch counts its parent's batches."
        )
    positions = _positions(config)
    has_rope = any(hasattr(config, key) for key in ("rope_theta", "rope_parameters"))
    if timeline.seq_len > positions and not has_rope:
        raise UserError(
            f"Rows of {timeline.seq_len} tokens do not fit this model's {positions} positions. "
            f"Lower `max_seq_len`, or convert with --seq-len {positions}."
        )


def _check_corpus(start: Start, corpus: "Corpus") -> None:
    if not start.stored:
        return
    changed = start.stored.changed(corpus.fingerprints)
    for name in changed:
        if name.startswith("watch.") and (start.own or not start.phase):
            raise UserError(
                f"`data.{name}` does not hold the shards that this run has measured under that name. "
                "Point it at those, or give the new ones another name."
            )
    if start.parent:
        _check_sequel(start, start.parent, corpus)
    # `plan` has the config of a parent in a bucket, and not its checkpoint.
    follows_a_run = start.parent or (start.recipe.load_path and not start.checkpoint)
    if follows_a_run and (start.phase or rows_named(start.recipe) != rows_named(start.stored.recipe)):
        return
    earlier = start.stored.recipe.max_seq_len
    if changed and start.recipe.max_seq_len != earlier:
        raise UserError(
            f"This run began with `max_seq_len: {earlier or 'null'}`, and cannot go on at another length. "
            "Undo that, or branch from it with a new `out_dir` and `load_path`."
        )
    if changed:
        raise UserError(
            f"`data` does not hold {FINGERPRINTS[changed[0]]}, so it cannot go on where it was. Point it at the "
            "earlier folder. To switch data, use a new `out_dir` with `load_path`, and another `data.path`."
        )


def _check_sequel(start: Start, parent: StoredConfig, corpus: "Corpus") -> None:
    """Refuse a phase or a branch that cannot go on where its parent was."""
    recipe = start.recipe
    other_batch = recipe.global_train_batch_size != parent.recipe.global_train_batch_size
    other_rows = "data" in parent.changed(corpus.fingerprints)
    if (other_batch or other_rows) and not start.position:
        raise UserError(
            f"{recipe.load_path} was stored without its place in the data, so what follows it needs the same `data`, "
            "`max_seq_len` and `global_train_batch_size`. Undo the change, or add `load_weights_only: true`."
        )
    if start.phase:
        return
    # A branch's times count its parent's batches, which must then be worth as much as its own.
    units = set()
    for leg in start.position:
        if leg["global_batch_size"] != recipe.global_train_batch_size:
            units |= {"sp", "tok", "ep"}
        if leg["seq_len"] != corpus.seq_len:
            units.add("tok")
        if sum(leg["rows"]) != corpus.rows:
            units.add("ep")
    times = recipe.model_dump_json(include={"max_duration", "scheduler", "method"})
    if unclear := [time for time, unit in re.findall(r'"([^"]*\d([a-z]+))"', times) if unit in units]:
        raise UserError(
            f"`{unclear[0]}` counts the parent's batches too, and those had other data or another size. Give it in "
            "`ba`, or list what follows `load_path` under `phases`, which have their own lengths."
        )


def _check_foreign_shards(start: Start, corpus: "Corpus", tokenizer: Any) -> None:
    """Refuse shards from other tools, which do not record their tokenizer, if they seem to have another one."""
    for key, sets in corpus.foreign.items():
        # A run goes on with the training data that it began with.
        if tokenizer is None or (start.own and not key.startswith("data.watch.")):
            continue
        encoder = Encoder(tokenizer)
        for rows in sets:
            try:
                check_tokenizer(rows, encoder)
            except UserError as error:
                raise UserError(f"`{key}.path`: {error}") from None


def _check_out_dir(timeline: Timeline, size: Size, earlier: Sequence[Checked]) -> str | None:
    """Refuse an `out_dir` that cannot be written. If its disk is too small, return a message that says so."""
    folder = folder_of(timeline.recipe)
    place = next(path for path in (folder.path.absolute(), *folder.path.absolute().parents) if path.exists())
    if not place.is_dir() or not os.access(place, os.W_OK | os.X_OK):
        raise UserError(
            f"Cannot write to `out_dir` {folder.path}: {place} is not a writable folder. Choose another."
        )
    needed = size.disk_bytes(timeline) - _held_bytes(timeline, size)
    needed += sum(each.left_bytes - _held_bytes(each.timeline, each.size) for each in earlier)
    free = shutil.disk_usage(place).free
    if needed <= free:
        return None
    return (
        f"`out_dir` {folder.path} needs {needed / 1e9:.3g} GB more for checkpoints and the export, and has "
        f"{free / 1e9:.3g} GB free. Make room, lower `save_num_checkpoints_to_keep`, or choose another."
    )


def _held_bytes(timeline: Timeline, size: Size) -> int:
    return size.stored_bytes(timeline, len(CheckpointStore(folder_of(timeline.recipe).checkpoints).listed()))
