"""The table that the `plan` command prints."""

from typing import Any

from apex_composer.planning.unlearnt import describe_unlearnt


def _count(number: float) -> str:
    scale, suffix = next((pair for pair in ((1e9, "B"), (1e6, "M")) if number >= pair[0]), (1, ""))
    return f"{number / scale:.4g}{suffix}" if suffix else f"{number:,}"


def _bytes(number: float) -> str:
    return f"{number / 1e9:,.1f} GB" if number >= 1e9 else f"{number / 1e6:,.1f} MB"


def _unlearnt(names: list[str] | None) -> list[str]:
    if names is None:
        return [
            "Any that the model never learnt will train too. Finding them takes the weights and the data."
        ]
    return [describe_unlearnt(names)] if names else []


def _rates(points: list[dict[str, Any]]) -> list[str]:
    if points[0]["lr"] is not None:
        return [f"{point['lr']:.2e} at batch {point['batch']:,}" for point in points]
    shares = [f"{point['share']:.1%} of it at batch {point['batch']:,}" for point in points]
    return ["`optimizer.lr: auto` finds the peak when the run starts", *shares]


def as_text(plan: dict[str, Any]) -> str:
    model, counts, memory, time = plan["model"], plan["parameters"], plan["memory"], plan["time"]
    passes = "" if plan["passes"] is None else f", {plan['passes']:.3g} passes over the data"
    parts = (
        f"{name.replace('_', ' ')} {_bytes(size)}"
        for name, size in memory.items()
        if size and name != "total"
    )
    kept = " and ".join(name for name, is_kept in plan["kept_between_microbatches"].items() if is_kept)
    rows = {
        "Model": [
            f"{model['name']} ({model['type']}, {model['layers']} layers, {_count(counts['model'])} parameters)"
        ],
        "Method": [
            f"{plan['method']}: {_count(counts['trainable'])} trainable ({counts['trainable'] / counts['model']:.2%}), "
            f"{_count(counts['added'])} held beside the model's own",
            *([plan["budget"]] if plan["budget"] else []),
        ],
        "Tokens": _unlearnt(plan["unlearnt_tokens"]),
        "Sites": [
            f"{site['count']} x {site['kind']}: k = {site['k']} of {site['units']}, {site['trained']} train"
            for site in plan["sites"]
        ],
        "No site in": [f"{each['count']} x {each['block']}: {each['reason']}" for each in plan["left_out"]],
        "Length": [
            f"{plan['batches']:,} batches of {plan['batch_tokens']:,} tokens: {_count(plan['tokens'])} tokens{passes}"
        ],
        "Resumes": [f"after batch {plan['resumes_after']:,}"] if plan["resumes_after"] else [],
        "Assessment": [f"{_count(plan['assessment_tokens'])} tokens"] if plan["assessment_tokens"] else [],
        "Boundaries": [
            f"after batch {b['batch']:,} ({_count(b['tokens'])} tokens)" for b in plan["boundaries"]
        ],
        "LR": _rates(plan["lr"]),
        "Hardware": [
            f"{plan['hardware']['description']}, microbatches of {plan['hardware']['microbatch']}",
            *([f"there is room to keep the {kept} whole through each step"] if kept else []),
        ],
        "Memory": [f"{_bytes(memory['total'])} a device", ", ".join(parts)],
        "Host": [f"about {_bytes(size)} on the first node" for size in filter(None, [plan["host_memory"]])],
        "Disk": [
            f"up to {_bytes(plan['disk']['total'])}; a checkpoint is {_bytes(plan['disk']['checkpoint'])}"
        ],
        "Shards": [
            f"a node fetches {_bytes(cache['downloads'])} in an epoch, and needs {_bytes(cache['working_set'])} "
            f"at a time; its cache holds {_bytes(cache['limit'])}"
            for cache in filter(None, [plan["cache"]])
        ],
        "Time": [
            "give --gpus for an estimate"
            if time["hours"] is None
            else f"{time['hours']:.3g} hours, assuming an MFU of {time['mfu']:.0%} of {time['tflops']:g} TFLOPS a GPU"
        ],
        "Warning": plan["warnings"],
    }
    return "\n".join(
        f"{'' if index else name:<12}{line}"
        for name, lines in rows.items()
        for index, line in enumerate(lines)
    )
