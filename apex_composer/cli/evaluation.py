"""The commands that show what training did: `eval`, `analyze` and `report`."""

import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from apex_composer.cli.data import DATA_HELP, AsJson, Encoding, Quoting, TextField, TokenType
from apex_composer.errors import UserError
from apex_composer.report.tables import benchmark_table, layer_table, masking_table, spread_table

_MODELS = "A hub name, a model folder, a run or a checkpoint. Several are shown side by side."


def evaluate(
    models: Annotated[list[str] | None, Argument(metavar="MODEL...", help=_MODELS)] = None,
    suite: Annotated[
        Literal["pretrain", "instruct"] | None, Option(help="One of the paper's two suites.")
    ] = None,
    tasks: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[:SHOTS],...", help="Any of lm-eval's tasks, groups and tags: piqa,arc_challenge:25"
        ),
    ] = None,
    limit: Annotated[int | None, Option(min=1, help="Score only each task's first rows.")] = None,
    task_dir: Annotated[
        str | None,
        Option(metavar="DIR", help="A folder of data sets and lm-eval task files, used before the hub."),
    ] = None,
    download: Annotated[
        bool, Option("--download", help="Store the tasks' data sets in --task-dir. It needs no MODEL.")
    ] = False,
    chat_template: Annotated[
        bool, Option("--chat-template", help="Put the prompts in the model's chat template.")
    ] = False,
    execute_code: Annotated[
        bool,
        Option("--execute-code", help="Run the model's programs, as HumanEval must. There is no sandbox."),
    ] = False,
    batch_size: Annotated[int | None, Option(min=1, help="[default: 8 on a GPU, else 1]")] = None,
    as_json: AsJson = False,
) -> None:
    """Score models on benchmarks, through lm-eval. The same command again runs only what is missing."""
    names = [name.strip() for name in ",".join(tasks or []).split(",") if name.strip()]
    if not suite and not names:
        raise UserError("Say what to run: --suite pretrain, --suite instruct, or --tasks piqa,arc_easy.")
    if download and not task_dir:
        raise UserError("--download needs a place to store the data sets. Add --task-dir DIR.")
    if not models and not download:
        raise UserError("Give a MODEL: a hub name, a model folder, a run or a checkpoint.")

    from apex_composer.runs.recipe.eval_keys import Benchmarks
    from apex_composer.workflows import benchmarks

    wanted = Benchmarks(
        suite=suite,
        tasks=names,
        limit=limit,
        chat_template=chat_template,
        execute_code=execute_code,
        task_dir=task_dir or None,
        batch_size=batch_size,
    )
    if download:
        benchmarks.load_benchmarks(wanted, download=True)
    if not models:
        print(f"The data sets are in {task_dir}")
        return
    outcome = benchmarks.evaluate(models, wanted)
    table = benchmark_table(outcome["settings"], outcome["models"])
    print(json.dumps(outcome) if as_json else table.as_text())


def analyze(
    models: Annotated[list[str], Argument(metavar="MODEL...", help=_MODELS)],
    data: Annotated[str, Argument(metavar="DATA", help=DATA_HELP)],
    seq_len: Annotated[int | None, Option(min=2, help="Tokens in a row of text.  [default: 512]")] = None,
    max_rows: Annotated[
        int, Option(min=1, help="Rows of each domain. Each goes through a model 6 times.")
    ] = 16,
    out: Annotated[Path | None, Option(help="Also draw the results, in this HTML file.")] = None,
    text_field: TextField = "text",
    encoding: Encoding = None,
    quoting: Quoting = None,
    token_encoding_type: TokenType = None,
    as_json: AsJson = False,
) -> None:
    """Measure how uneven a model's heads and channels are, and what masking them costs."""
    from apex_composer.data.read.documents import ReadOptions
    from apex_composer.report.page import check_out, write_analysis
    from apex_composer.workflows import analyze

    if out:
        check_out(out)
    outcome = analyze.analyze(
        models,
        data,
        seq_len=seq_len,
        max_rows=max_rows,
        options=ReadOptions(text_field, encoding=encoding, quoting=quoting),
        dtype=token_encoding_type,
    )
    tables = (table(outcome["models"]).as_text() for table in (layer_table, spread_table, masking_table))
    print(json.dumps(outcome) if as_json else "\n\n".join(tables))
    if out:  # last, so that a full disk does not cost the figures
        write_analysis(outcome["settings"], outcome["models"], out)


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="A run's `out_dir`, finished or not.")],
    out: Annotated[
        Path | None, Option(help="[default: report.html, in the run's folder or, for several, in this one]")
    ] = None,
) -> None:
    """Write one self-contained HTML page about a run, or several."""
    from apex_composer.workflows.report import report

    print(f"The report is in {report(runs, out)}")
