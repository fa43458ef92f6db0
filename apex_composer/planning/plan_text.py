"""The table that the `plan` command prints."""

from collections.abc import Iterable, Iterator
from typing import Any

from apex_composer.planning.unlearnt import describe_unlearnt

Plan = dict[str, Any]  # as `make_plan` gives it
Row = tuple[str, list[str]]  # a heading and its lines; a row without lines is not shown


def as_text(plan: Plan) -> str:
    if "phases" in plan:
        return "\n\n".join([*map(as_text, plan["phases"]), _table(_sums(plan))])
    return _table(
        [*_phase(plan), *_model(plan), *_schedule(plan), *_needs(plan), ("Warning", plan["warnings"])]
    )


def _table(rows: Iterable[Row]) -> str:
    table = []
    for heading, lines in rows:
        for line in lines:
            table.append(f"{heading:<12}{line}")
            heading = ""
    return "\n".join(table)


def _count(number: float) -> str:
    if number >= 1e9:
        return f"{number / 1e9:.4g}B"
    if number >= 1e6:
        return f"{number / 1e6:.4g}M"
    return f"{number:,}"


def _bytes(number: float) -> str:
    if number >= 1e9:
        return f"{number / 1e9:,.1f} GB"
    return f"{number / 1e6:,.1f} MB"


def _phase(plan: Plan) -> Iterator[Row]:
    if "name" in plan:
        before = plan["batches_before"]
        yield "Phase", [f"{plan['name']}: batches {before + 1:,} to {before + plan['batches']:,}"]


def _sums(plan: Plan) -> Iterator[Row]:
    if plan["finished_phases"]:
        yield "Finished", [", ".join(plan["finished_phases"])]
    yield "Together", [", ".join(phase["name"] for phase in plan["phases"])]
    yield "Length", [f"{plan['batches']:,} batches: {_count(plan['tokens'])} tokens"]
    yield "Memory", [f"up to {_bytes(plan['memory']['total'])} a device"]
    yield "Disk", [f"up to {_bytes(plan['disk']['total'])}"]
    if plan["time"]["hours"] is not None:
        yield "Time", [f"{plan['time']['hours']:.3g} hours"]


def _model(plan: Plan) -> Iterator[Row]:
    model = plan["model"]
    counts = plan["parameters"]
    shape = f"{model['type']}, {model['layers']} layers, {_count(counts['model'])} parameters"
    yield "Model", [f"{model['name']} ({shape})"]

    trainable = f"{_count(counts['trainable'])} trainable ({counts['trainable'] / counts['model']:.2%})"
    method = [f"{plan['method']}: {trainable}, {_count(counts['added'])} held beside the model's own"]
    if plan["budget"]:
        method.append(plan["budget"])
    yield "Method", method

    if plan["unlearnt_tokens"] is None:
        unknown = (
            "Any that the model never learnt will train too. Finding them takes the weights and the data."
        )
        yield "Tokens", [unknown]
    elif plan["unlearnt_tokens"]:
        yield "Tokens", [describe_unlearnt(plan["unlearnt_tokens"])]

    site = "{count} x {kind}: k = {k} of {units}, {trained} train"
    yield "Sites", [site.format_map(each) for each in plan["sites"]]
    yield "No site in", ["{count} x {block}: {reason}".format_map(each) for each in plan["left_out"]]


def _schedule(plan: Plan) -> Iterator[Row]:
    length = (
        f"{plan['batches']:,} batches of {plan['batch_tokens']:,} tokens: {_count(plan['tokens'])} tokens"
    )
    if plan["passes"] is not None:
        length += f", {plan['passes']:.3g} passes over the data"
    yield "Length", [length]
    if plan["resumes_after"]:
        yield "Resumes", [f"after batch {plan['resumes_after']:,}"]
    if plan["assessment_tokens"]:
        yield "Assessment", [f"{_count(plan['assessment_tokens'])} tokens"]
    boundaries = [f"after batch {at['batch']:,} ({_count(at['tokens'])} tokens)" for at in plan["boundaries"]]
    yield "Boundaries", boundaries

    points = plan["lr"]
    if points[0]["lr"] is None:
        shares = [f"{point['share']:.1%} of it at batch {point['batch']:,}" for point in points]
        peak = "`optimizer.lr: auto` finds the peak when the run starts"
        if plan["keeps_rate"]:
            peak = "`optimizer.lr: auto` keeps the peak of the phase before"
        yield "LR", [peak, *shares]
    else:
        yield "LR", [f"{point['lr']:.2e} at batch {point['batch']:,}" for point in points]


def _needs(plan: Plan) -> Iterator[Row]:
    hardware = [f"{plan['hardware']['description']}, microbatches of {plan['hardware']['microbatch']}"]
    kept = [name for name, is_kept in plan["kept_between_microbatches"].items() if is_kept]
    if kept:
        hardware.append(f"there is room to keep the {' and '.join(kept)} whole through each step")
    yield "Hardware", hardware

    memory = dict(plan["memory"])
    total = memory.pop("total")
    parts = [f"{name.replace('_', ' ')} {_bytes(size)}" for name, size in memory.items() if size]
    yield "Memory", [f"{_bytes(total)} a device", ", ".join(parts)]
    if plan["host_memory"]:
        yield "Host", [f"about {_bytes(plan['host_memory'])} on the first node"]

    disk = plan["disk"]
    on_disk = [f"up to {_bytes(disk['total'])}; a checkpoint is {_bytes(disk['checkpoint'])}"]
    if disk["frozen"]:
        on_disk.append(f"a shared copy of the frozen weights is up to {_bytes(disk['frozen'])}")
    yield "Disk", on_disk
    if cache := plan["cache"]:
        shards = (
            f"a node fetches {_bytes(cache['downloads'])} in an epoch, and needs {_bytes(cache['working_set'])} "
            f"at a time; its cache holds {_bytes(cache['limit'])}"
        )
        yield "Shards", [shards]

    time = plan["time"]
    if time["hours"] is None:
        yield "Time", ["give --gpus for an estimate"]
    else:
        assumed = f"an MFU of {time['mfu']:.0%} of {time['tflops']:g} TFLOPS a GPU"
        yield "Time", [f"{time['hours']:.3g} hours, assuming {assumed}"]
