"""Measuring a merged model's gain on a run's held-out rows, and its drift on the run's watched sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch.utils.data import Subset

from apex_composer.data.shards.folder import open_folder
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.perplexity import evaluate
from apex_composer.report.tables import NOTHING, Table
from apex_composer.runs.pooling import pooled
from apex_composer.runs.recipe.data_keys import RESERVED
from apex_composer.runs.recipe.eval_keys import DRIFT
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.corpus import open_corpus
from apex_composer.workflows.merge.ancestry import record_of
from apex_composer.workflows.models import Subject, opened


@dataclass(frozen=True)
class Yardstick:
    """The rows that a run measured itself on."""

    held_out: HeldOut
    batch_size: int

    def measure(self, folder: Path) -> dict[str, Any]:
        """Return a model's held-out `loss`, pooled as the run's own is, and its loss on each set in `watch`."""
        with opened([str(folder)]) as [subject]:
            result = evaluate(subject.load(), self.held_out, batch_size=self.batch_size)
        return {
            "loss": pooled(result["domains"], self.held_out.shares)["loss"],
            "watch": {name: figures["loss"] for name, figures in result["watch"].items()},
        }


def yardstick_of(models: Sequence[Subject]) -> Yardstick:
    """Open the rows of the first model that is a run or a checkpoint."""
    for subject in models:
        if record := record_of(subject):
            break
    else:
        raise UserError(
            f"Several values of --keep are measured on a run's data, and {models[0].name} is not a run. Give one "
            "value, and measure the result with `apex-composer perplexity`."
        )
    recipe = record.recipe
    tokenizer = subject.source.tokenizer
    try:
        corpus = open_corpus(
            recipe.data,
            tokenizer,
            seq_len=recipe.max_seq_len,
            needs_manifests=record.began_with["needs_manifests"],
        )
    except UserError as error:
        raise UserError(
            f"The data of {subject.name} is needed to measure several values of --keep, and its paths count from the "
            f"folder that `train` ran in. {error}"
        ) from error
    domains = _first_rows(corpus.held_out.domains, recipe)
    watch = _first_rows(corpus.held_out.watch, recipe)
    # Reserved rows are of the run's new data, so they show no drift.
    watch = {name: rows for name, rows in watch.items() if not name.startswith(f"{RESERVED}/")}
    if subject.run and (subject.run.path / DRIFT).is_dir():
        folder = open_folder(str(subject.run.path / DRIFT), Encoder(tokenizer).record())
        sets = folder.val or folder.train
        for domain, rows in sets.items():
            watch.setdefault(DRIFT if len(sets) == 1 else f"{DRIFT}/{domain}", rows)
    held_out = replace(corpus.held_out, domains=domains, watch=watch)
    if not held_out:
        raise UserError(
            f"{subject.name} has no held-out rows and no watched set to measure on. Give one --keep."
        )
    return Yardstick(held_out, recipe.device_eval_batch_size or 1)


def _first_rows(sets: Mapping[str, Any], recipe: Recipe) -> dict[str, Any]:
    """Cut each set to the rows that the run measured."""
    if not recipe.eval_subset_num_batches:
        return dict(sets)
    most = recipe.eval_subset_num_batches * recipe.global_train_batch_size
    return {name: Subset(rows, range(min(len(rows), most))) for name, rows in sets.items()}


def gain_table(measured: Sequence[Mapping[str, Any]]) -> Table:
    """Show each value's losses, and how far they are from the first's, which keeps nothing of the run."""
    start = measured[0]
    rows = []
    for each in measured:
        watched = [_with_change(loss, start["watch"][name]) for name, loss in each["watch"].items()]
        rows.append([f"{each['keep']:g}", _with_change(each["loss"], start["loss"]), *watched])
    notes = ["Losses, with their change from keep 0. A fall on the held-out rows is gain."]
    if start["watch"]:
        notes.append("A rise on a watched set is drift.")
    else:
        notes.append("The run has no watched set, so drift was not measured.")
    head = ["keep", "held-out", *(f"watched {name}" for name in start["watch"])]
    return Table("Gain against drift", head, rows, notes)


def _with_change(loss: float | None, start: float | None) -> str:
    if loss is None or start is None:
        return NOTHING
    return f"{loss:.4f} ({loss - start:+.4f})"
