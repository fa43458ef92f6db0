import gc
import os
import re
import uuid
from types import SimpleNamespace

import pytest

os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")
os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # TRL would report each trainer to the hub
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def pytest_addoption(parser):
    parser.addoption("--emulate-cuda", action="store_true", help="run the `gpu` tests on an emulated device")


def pytest_configure(config):
    on_gpu = re.fullmatch(r"gpu( and (not )?\w+)*", config.option.markexpr)
    # The processes that a test starts learn it from here. It is never taken from the caller's environment.
    os.environ["APEX_TESTS_EMULATE_CUDA"] = ""
    if config.option.emulate_cuda:
        os.environ["APEX_TESTS_EMULATE_CUDA"] = "1"
        if not on_gpu:
            raise pytest.UsageError(
                '--emulate-cuda is for the GPU tests. Add -m "gpu and not long" or -m gpu.'
            )
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        try:
            import tests.gpu.emulator  # noqa: F401
        except ImportError as error:
            raise pytest.UsageError(str(error)) from None
    elif not on_gpu:  # The CPU tests compare bit for bit, so they stay on the CPU on any machine.
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    import torch

    torch.set_num_threads(1)  # as in the forked ranks: the thread count decides the order of sums


def pytest_report_header(config):
    if config.option.emulate_cuda:
        return "CUDA is emulated on the CPU. This is not a run on a GPU."


def pytest_ignore_collect(collection_path, config):
    """Only tests/gpu has tests for the emulated device, and importing all the others would take a while."""
    if config.option.emulate_cuda and collection_path.is_file() and collection_path.parent.name != "gpu":
        return True


def pytest_collection_finish():
    gc.freeze()  # every run ends in a collection, which would walk all that was imported


def pytest_unconfigure():
    gc.unfreeze()  # or Triton would report its frozen objects as leaks


def pytest_runtest_setup(item):
    import torch

    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs `pytest -m gpu`, and a CUDA GPU or --emulate-cuda")
    if item.get_closest_marker("emulated") and not item.config.option.emulate_cuda:
        pytest.skip("reads the emulated device's own records, and needs --emulate-cuda")


@pytest.fixture(autouse=True)
def no_rank_left_behind():
    """FSDP in one process makes Composer set these, and later tests would take themselves for a rank."""
    yield
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", "NODE_RANK"):
        os.environ.pop(name, None)


@pytest.fixture(scope="session")
def model_dir(tmp_path_factory):
    from tests.tiny import save_tiny

    return save_tiny(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="session")
def ranks():
    import tests.ranks

    return tests.ranks


@pytest.fixture
def cli(capsys):
    from apex_composer.cli import main

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ending.value.code or 0, out=out, err=err)

    return call


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(s3_endpoint, monkeypatch):
    """The URL of an empty bucket on a loopback server."""
    import boto3

    for name, value in {
        "AWS_ENDPOINT_URL": s3_endpoint,
        "S3_ENDPOINT_URL": s3_endpoint,
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
    }.items():
        monkeypatch.setenv(name, value)
    bucket = uuid.uuid4().hex
    boto3.Session().client("s3").create_bucket(Bucket=bucket)
    return f"s3://{bucket}"


@pytest.fixture
def cloud(monkeypatch):
    """A loopback server that stands for Google's and Azure's, with the keys to its one empty bucket."""
    from tests.faults.clouds import SIGNATURE, TOKEN, cloud_server

    for name in [name for name in os.environ if name.startswith(("GOOGLE_", "AZURE_"))]:
        monkeypatch.delenv(name)
    with cloud_server() as server:
        monkeypatch.setenv("GOOGLE_BASE_URL", server.url)
        monkeypatch.setenv("GOOGLE_BEARER_TOKEN", TOKEN)
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", server.url)
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "account")
        monkeypatch.setenv("AZURE_STORAGE_SAS_KEY", f"sv=1&sig={SIGNATURE}")
        yield server


@pytest.fixture(params=["s3", "gs", "az"])
def bucket(request):
    """The address of an empty bucket at each provider."""
    if request.param == "s3":
        return request.getfixturevalue("s3")
    return f"{request.param}://{request.getfixturevalue('cloud').bucket}"


@pytest.fixture(scope="session")
def shards(tmp_path_factory, model_dir):
    """Rows of 32 tokens: a few batches of 8 an epoch, with rows left over, and a held-out set."""
    from apex_composer.data.convert.pipeline import convert
    from tests.data.bench import full_rows_only
    from tests.tiny import made_up_text

    folder = tmp_path_factory.mktemp("data")
    (folder / "a.txt").write_text(made_up_text(1, 620))
    with full_rows_only():
        convert(
            [str(folder / "a.txt")],
            tokenizer=str(model_dir),
            seq_len=32,
            out=folder / "shards",
            val_tokens=200,
            workers=1,
        )
    return folder / "shards"


@pytest.fixture(scope="session")
def recipes(tmp_path_factory, shards):
    from tests.runner import Recipes

    return Recipes(tmp_path_factory, shards)


@pytest.fixture(scope="session")
def base_keys(tmp_path_factory):
    """For a family, the recipe's keys that tune a base model on chat data with tokens that it never learnt."""
    from tests.base_model import save_base, save_chats

    root = tmp_path_factory.mktemp("base")
    shards = save_chats(root / "shards", save_base(root / "llama"))

    def keys(family="llama"):
        if not (root / family).exists():
            save_base(root / family, family)
        return f"model.name_or_path={root / family}", f"data.path={shards}", "max_duration=6ba"

    return keys
