"""Whether a node's cache of shards is large enough for a run."""

from typing import TYPE_CHECKING, Any

from apex_composer.data.shards.cache import Cache
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.start import Start
from apex_composer.training.hardware import Hardware

if TYPE_CHECKING:
    from apex_composer.training.corpus import Corpus


def cache_needs(
    start: Start, corpus: "Corpus", timeline: Timeline, hardware: Hardware
) -> dict[str, Any] | None:
    """Return a node's `downloads`, `working_set` and cache `limit` in bytes, or None if no shard is cached."""
    nodes = hardware.ranks // (hardware.node_ranks or hardware.ranks)
    # The nodes of a group that shares rows all read the same ones.
    traffic = corpus.traffic(timeline, nodes=min(nodes, hardware.mesh.data_ranks))
    if traffic is None:
        return None
    data = start.recipe.data
    return {**traffic._asdict(), "limit": Cache(data.cache_dir, data.cache_bytes).capacity()}


def cache_warnings(needs: dict[str, Any] | None) -> list[str]:
    if not needs or needs["working_set"] <= needs["limit"]:
        return []
    return [
        f"A node reads from {needs['working_set'] / 1e9:.3g} GB of shards at a time, but its cache holds only "
        f"{needs['limit'] / 1e9:.3g} GB, so it will fetch the same shards again and again. "
        "Raise `data.cache_limit`, or put `data.cache_dir` on a larger disk."
    ]
