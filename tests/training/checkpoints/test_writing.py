"""Which rank copies and writes which tensor, and whether the host has the memory for it."""

import psutil
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.testing import assert_close

from apex_composer.parallel import local
from apex_composer.runs.checkpoints import FROZEN, TRAINED
from apex_composer.training.checkpoints.host_memory import free_host_memory
from apex_composer.training.checkpoints.writing import own_tensors, start_writing, write_parts

MB = 10**6


def whole_tensors():
    """Four of each kind. One row leaves some shards empty, and nine leave them uneven."""
    shapes = {
        "plain": (8, 6),
        "step": (),
        "rows": (9, 4),
        "columns": (3, 8),
        "hybrid": (9, 5),
        "thin": (1, 3),
    }
    chance = torch.Generator().manual_seed(0)
    return {
        f"{kind}.{n}": torch.randn(shape, generator=chance)
        for kind, shape in shapes.items()
        for n in range(4)
    }


def _written(folder):
    line, square = init_device_mesh("cpu", (4,)), init_device_mesh("cpu", (2, 2))
    hybrid = (square, [Replicate(), Shard(0)])
    layouts = {"rows": (line, [Shard(0)]), "columns": (line, [Shard(1)]), "hybrid": hybrid, "thin": hybrid}
    live = {
        key: distribute_tensor(tensor, *layout) if (layout := layouts.get(key.split(".")[0])) else tensor
        for key, tensor in whole_tensors().items()
    }
    own = own_tensors(live)
    for name in ("frugal", "copied"):
        (folder / name).mkdir(exist_ok=True)
    write_parts({"frugal": own}, folder, None, frugal=True)
    finish = start_writing({"copied": own}, folder, None)
    for tensor in live.values():
        tensor.zero_()
    finish()
    return sum(local(tensor).nbytes for tensor in own.values())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_four_ranks_copy_each_value_once_and_torch_reads_them_all_back(ranks, tmp_path):
    copied, expected = ranks.run(_written, tmp_path, world=4), whole_tensors()
    assert sum(copied) == sum(tensor.nbytes for tensor in expected.values())
    # Each rank has one plain tensor of each kind, its own shards, and its half of two of each hybrid kind.
    rows, hybrid, thin = torch.tensor([[3, 3, 3, 0], [5, 4, 5, 4], [1, 0, 1, 0]])
    assert copied == (4 * (48 + 1 + 4 * (4 * rows + 6) + 2 * (5 * hybrid + 3 * thin))).tolist()
    for name in ("copied", "frugal"):
        read = {key: torch.empty_like(tensor) for key, tensor in expected.items()}
        dcp.load(read, checkpoint_id=tmp_path / name, no_dist=True)
        assert_close(read, expected, atol=0, rtol=0)
    assert len(list((tmp_path / "copied").glob("*.distcp"))) == 4
    assert len(list((tmp_path / "frugal").glob("*.distcp"))) > len(expected)


@pytest.mark.pinned
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("beside_training", [True, False])
@pytest.mark.parametrize(("dtype", "width"), [(torch.bfloat16, 2), (torch.float16, 2), (torch.float32, 4)])
def test_frozen_weights_take_the_bytes_that_they_came_in_and_lose_nothing(
    tmp_path, dtype, width, beside_training
):
    values = torch.randn(200, 500, generator=torch.Generator().manual_seed(0)).to(dtype).float()
    parts = {name: {"weight": values.clone()} for name in (FROZEN, TRAINED)}
    for name in parts:
        (tmp_path / name).mkdir(parents=True)
    if beside_training:
        start_writing(parts, tmp_path, None)()
    else:
        write_parts(parts, tmp_path, None, frugal=False)
    for name, size in ((FROZEN, width), (TRAINED, 4)):
        read = {"weight": torch.empty_like(values)}
        dcp.load(read, checkpoint_id=tmp_path / name, no_dist=True)
        assert torch.equal(read["weight"], values) and torch.equal(parts[name]["weight"], values)
        assert (tmp_path / name / "__0_0.distcp").stat().st_size == pytest.approx(size * 100_000, rel=0.02)


def version_2(folder, limit, use, cached=0):
    stat = f"anon {use - cached}\nactive_file {cached // 2}\ninactive_file {cached // 2}\n"
    files = {"memory.max": limit, "memory.current": use, "memory.stat": stat}
    return {f"sys/fs/cgroup/{folder}/{name}": content for name, content in files.items()}


def version_1(folder, limit, use, cached=0):
    stat = f"inactive_file 0\ntotal_active_file 0\ntotal_inactive_file {cached}\n"
    files = {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": use, "memory.stat": stat}
    return {f"sys/fs/cgroup/memory/{folder}/{name}": content for name, content in files.items()}


@pytest.mark.parametrize(
    ("groups", "files", "free"),
    [
        ("0::/", version_2("", 9 * MB, 7 * MB, cached=2 * MB), 4 * MB),
        ("0::/job/step", version_2("job", 9 * MB, 8 * MB) | version_2("job/step", "max", MB), MB),
        ("4:memory:/job\n1:cpu:/\n0::/", version_1("job", 9 * MB, 7 * MB, cached=MB), 3 * MB),
        ("4:memory:/docker/abc", version_1("", 9 * MB, 7 * MB), 2 * MB),
        ("4:memory:/", version_1("", 2**63 - 4096, MB), 50 * MB),
        (None, {}, 50 * MB),
    ],
    ids=["container", "Slurm", "version 1", "version 1 container", "no limit", "no cgroups"],
)
def test_free_memory_is_the_least_under_any_limit(tmp_path, monkeypatch, groups, files, free):
    machine = psutil.virtual_memory()._replace(available=50 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    for name, content in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}")
    assert free_host_memory(tmp_path) == free
