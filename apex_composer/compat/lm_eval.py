"""Workarounds for lm-eval and `datasets`. This file can be imported without either."""

import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from apex_composer.compat.replacing import replaced
from apex_composer.errors import UserError


def require_lm_eval() -> None:
    if find_spec("lm_eval") is None:
        raise UserError(
            "Benchmarks need lm-eval, which is not installed. "
            "In apex-composer's folder, run `python3 run.py install`, or in an environment of your own: "
            "pip install '.[eval]'"
        )


def task_manager(built_in: Sequence[str] | None, own: Path | None) -> Any:
    """An index of some of lm-eval's task folders (None: all, which takes 10 s or more) and the user's."""
    import lm_eval.tasks

    root = Path(lm_eval.tasks.__file__).parent
    folders = [root] if built_in is None else [root / name for name in built_in]
    if own:
        folders.append(own)
    return lm_eval.tasks.TaskManager(include_defaults=False, include_path=folders)


def check_task_files(folder: Path) -> None:
    """Refuse task files that lm-eval cannot read. It would skip them, and run a built-in task of the same name."""
    from lm_eval.tasks._yaml_loader import load_yaml  # the only reader that knows `!function` and `include`

    for path in sorted(folder.glob("**/*.yaml")):
        try:
            load_yaml(path, resolve_func=False)
        except Exception as error:
            cause = " ".join(str(error).split())
            raise UserError(f"{path} is not an lm-eval task file: {cause}. Mend it or move it.") from None


def with_one_bos(harness: Any) -> AbstractContextManager[Any]:
    """Make a rolling task score the text's own tokens alone, after one BOS.

    lm-eval puts a BOS before the tokenizer's ids. If those begin with a BOS too, it scores that as part of the text.
    """
    encode = harness.tok_encode

    def text_alone(text: str) -> list[int]:
        ids = encode(text, add_special_tokens=False)
        if ids[:1] == [harness.prefix_token_id]:
            return ids[1:]
        return ids

    return replaced(harness, "tok_encode", text_alone)


def without_script(path: str, name: str | None, options: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The config and options that load LogiQA's Parquet copy, since `datasets` 4 refuses its loading script."""
    if path != "EleutherAI/logiqa" or options:
        return name, options
    files = {split: f"logiqa/{split}/*.parquet" for split in ("train", "validation", "test")}
    return None, {"revision": "refs/convert/parquet", "data_files": files}


def data_sets_from(load: Callable[..., Any]) -> AbstractContextManager[Any]:
    """Tasks that are built inside get their rows from `load`, which stands in for `datasets.load_dataset`.

    lm-eval's own way, an override for each task, does not reach the members of a tag or tasks in Python.
    """
    return replaced(import_module("datasets"), "load_dataset", load)


def without_retries() -> AbstractContextManager[Any]:
    """Put `datasets` offline if the hub is unreachable. It would otherwise wait out timeouts for each data set."""
    from datasets import config
    from huggingface_hub import constants

    from apex_composer.compat.huggingface_hub import is_reachable

    return replaced(config, "HF_HUB_OFFLINE", not is_reachable(constants.ENDPOINT))


@contextmanager
def quiet_lm_eval(execute_code: bool = False) -> Iterator[None]:
    """Keep lm-eval off standard output, and `datasets` from reporting every load, even a local one, to S3."""
    import datasets

    import_module("lm_eval.api.task")  # the others are imported by the time that they draw a bar
    # Bootstrapping would fork a worker for every core, from a process that may hold a GPU.
    os.environ["DISABLE_MULTIPROC"] = "1"
    if execute_code:
        os.environ["HF_ALLOW_CODE_EVAL"] = "1"
    # One warning for every long prompt, and advice on flags that this command does not have.
    for name in ("lm_eval", "datasets"):
        logging.getLogger(name).setLevel(logging.ERROR)
    datasets.disable_progress_bars()
    for name in ("lm_eval.api.model", "lm_eval.api.task", "lm_eval.models.huggingface"):
        if name in sys.modules:
            vars(sys.modules[name])["tqdm"] = _delayed_bar
    with redirect_stdout(sys.stderr), replaced(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False):
        yield


def _delayed_bar(*arguments: Any, **options: Any) -> Any:
    """A progress bar that appears only for long work, and in a log once a minute. MMLU alone would draw 171."""
    from tqdm import tqdm

    if sys.stderr.isatty():
        options.update(delay=2, leave=False)
    else:
        options.update(delay=60, mininterval=60, maxinterval=60)
    return tqdm(*arguments, **options)
