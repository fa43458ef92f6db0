"""The benchmarks' data sets: from a task folder if it has them, else from the hub."""

import codecs
import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
import pyarrow.parquet as pq

from apex_composer.compat.lm_eval import without_retries, without_script
from apex_composer.errors import UserError
from apex_composer.files.atomic import new_folder

_FILE_FORMATS = ("json", "csv", "parquet", "arrow", "text")


class Unavailable(UserError):
    """A data set that is not in the task folder and cannot be downloaded."""


class _Splits(datasets.DatasetDict):
    folder: Path

    def __missing__(self, split: str) -> Any:
        raise UserError(
            f"{self.folder} has no {split}.parquet or {split}.jsonl, which the task reads. Add it."
        )


class TaskData:
    """Loads data sets for lm-eval. With `download`, it stores each in `folder`, as DATA_SET/CONFIG/SPLIT.parquet."""

    def __init__(self, folder: Path | None, download: bool = False) -> None:
        self._folder = folder
        self._download = download
        self._load_dataset = datasets.load_dataset

    def load(self, path: str, name: str | None = None, **options: Any) -> Any:
        """Load a data set, with the arguments of `datasets.load_dataset`."""
        if path in _FILE_FORMATS or Path(path).exists():
            if "data_files" in options:
                options["data_files"] = self._located(options["data_files"])
            return self._load_dataset(path, name, **options)
        split = options.pop("split", None)
        place = f"{path}/{name or 'default'}"
        if options:  # another revision, or only some of the repository's files
            described = json.dumps(options, sort_keys=True, default=str)
            place += "-" + hashlib.sha256(described.encode()).hexdigest()[:8]
        if self._folder and (self._folder / place).is_dir():
            splits = _read_folder(self._folder / place)
        else:
            config, options = without_script(path, name, options)
            try:
                with without_retries():
                    splits = self._load_dataset(path, config, **options)
            except Exception as error:  # the library has no common base for its failures
                cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
                raise Unavailable(f"{place} ({cause})") from error
            if self._download and self._folder:
                # Another download of the same data set may finish first.
                with suppress(FileExistsError), new_folder(self._folder / place) as partial:
                    for each, rows in splits.items():
                        rows.to_parquet(partial / f"{each}.parquet")
        return splits[split] if split else splits

    def _located(self, files: Any) -> Any:
        """Look for a task file's relative `data_files` in the task folder, so that the folder can be moved."""
        if isinstance(files, dict):
            return {split: self._located(each) for split, each in files.items()}
        if isinstance(files, list):
            return [self._located(each) for each in files]
        if self._folder is None or "://" in files or Path(files).is_absolute():
            return files
        return str(self._folder / files) if any(self._folder.glob(files)) else files


def _read_folder(folder: Path) -> _Splits:
    splits = _Splits()
    splits.folder = folder
    for path in sorted(folder.glob("[!.]*")):
        if path.suffix not in (".parquet", ".jsonl"):
            continue
        if path.stem in splits:
            raise UserError(f"{folder} has both {path.stem}.jsonl and {path.stem}.parquet. Keep one.")
        try:
            table = pq.read_table(path) if path.suffix == ".parquet" else _read_jsonl(path)
        except (pa.ArrowException, OverflowError, OSError) as error:
            raise UserError(f"{path} cannot be read as a table: {error}. Copy or write it again.") from None
        if not len(table):
            raise UserError(f"{path} has no rows. Copy or write it again.")
        splits[path.stem] = datasets.Dataset(table)
    return splits


def _read_jsonl(path: Path) -> pa.Table:
    # Not Arrow's reader, which turns an answer such as "2020-01-31" into a timestamp.
    rows: list[dict[str, Any]] = []
    for number, line in enumerate(path.read_bytes().removeprefix(codecs.BOM_UTF8).splitlines(), 1):
        if not line.strip():
            continue
        try:
            row = json.loads(line.decode())
        except ValueError:
            row = None
        if not isinstance(row, dict):
            raise UserError(f"{path}, line {number}: not a JSON object in UTF-8. Write one object a line.")
        if rows and row.keys() != rows[0].keys():
            field = min(row.keys() ^ rows[0].keys())
            raise UserError(
                f"{path}, line {number}: it and the first row differ in having `{field}`. Mend one."
            )
        rows.append(row)
    return pa.Table.from_pylist(rows)
