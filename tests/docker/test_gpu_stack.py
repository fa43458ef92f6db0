"""The check that ends the image's install step, on environments made of metadata alone."""

import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import packaging
import pytest

SCRIPT = Path(__file__).parents[2] / "docker" / "gpu_stack.py"
IMAGE = {
    "torch-2.7.0+cu128": ["sympy>=1.13.3", "nvidia-nccl-cu12==2.26.2"],
    "torchvision-0.22.0+cu128": ["torch==2.7.0"],
    "flash_attn-2.7.4.post1": ["torch"],
    "nvidia_nccl_cu12-2.26.5": [],
    "nvidia_ml_py-12.0": [],
    "sympy-1.13.3": [],
}


def plant(folder, packages):
    for package, needs in packages.items():
        name, version = package.split("-")
        lines = [f"Name: {name}", f"Version: {version}", *(f"Requires-Dist: {need}" for need in needs)]
        (folder / f"{package}.dist-info").mkdir(parents=True)
        (folder / f"{package}.dist-info" / "METADATA").write_text("\n".join(lines))


@pytest.fixture
def gpu_stack(tmp_path):
    def call(action, installed, image=IMAGE):
        venv.create(tmp_path / "venv", symlinks=True)
        own = Path(sysconfig.get_path("purelib", "venv", {"base": tmp_path / "venv"}))
        plant(own, installed)
        plant(tmp_path / "image", image)
        shutil.copytree(Path(packaging.__file__).parent, own / "packaging")
        (own / "image.pth").write_text(str(tmp_path / "image"))
        return subprocess.run([tmp_path / "venv/bin/python", SCRIPT, action], capture_output=True, text=True)

    return call


def test_the_packages_to_keep_are_those_built_for_the_gpu(gpu_stack):
    assert gpu_stack("list", {}).stdout.split() == ["flash-attn", "nvidia-nccl-cu12", "torch", "torchvision"]


def test_an_install_that_fits_the_image_passes(gpu_stack):
    needs = ["torch>=2.6,<2.7.1", "flash-attn==2.6.3; extra == 'gpu'"]
    done = gpu_stack("check", {"mosaicml-0.32.1": needs, "torchmetrics-1.7.4": [], "sympy-1.14.0": []})
    assert done.returncode == 0, done.stderr
    assert "kept torch 2.7.0+cu128" in done.stdout


@pytest.mark.parametrize(
    ("installed", "fault"),
    [
        ({"torch-2.7.0": []}, "torch 2.7.0 was installed over"),
        ({"flash_attn-2.8.0": []}, "flash-attn 2.8.0 was installed over"),
        ({"nvidia_cublas_cu12-12.6.4.1": []}, "nvidia-cublas-cu12 12.6.4.1 was installed over"),
        ({"peft-1.0": ["torch>=2.8"]}, "peft needs torch>=2.8, and the image has 2.7.0+cu128"),
        ({"sympy-1.12": []}, "torch needs sympy>=1.13.3, and the image has 1.12"),
    ],
)
def test_an_install_that_replaces_or_outgrows_the_images_packages_fails(gpu_stack, installed, fault):
    done = gpu_stack("check", installed)
    assert done.returncode == 1
    assert fault in done.stderr


def test_an_image_without_flash_attn_fails_before_the_install(gpu_stack):
    done = gpu_stack("list", {}, {name: needs for name, needs in IMAGE.items() if "flash" not in name})
    assert (done.returncode, done.stderr) == (1, "error: the base image has no flash-attn.\n")
