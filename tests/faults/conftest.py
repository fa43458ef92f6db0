from unittest import mock

import boto3
import pytest

from apex_composer.data.convert import packing
from apex_composer.data.convert.pipeline import convert
from tests.data.bench import full_rows_only
from tests.faults.servers import unreliable
from tests.tiny import made_up_text


@pytest.fixture(scope="session")
def many_shards(tmp_path_factory, model_dir):
    """About 50 shards of 4 rows of 32 tokens."""
    folder = tmp_path_factory.mktemp("many")
    (folder / "a.txt").write_text(made_up_text(1, 2400))
    with mock.patch.object(packing, "SHARD_TOKENS", 128), full_rows_only():
        inputs = [str(folder / "a.txt")]
        convert(
            inputs, tokenizer=str(model_dir), seq_len=32, out=folder / "shards", val_tokens=200, workers=1
        )
    return folder / "shards"


@pytest.fixture
def proxy(s3, s3_endpoint, many_shards, monkeypatch):
    """S3 behind an unreliable proxy, with `many_shards` at `{s3}/shards`."""
    client = boto3.Session().client("s3")
    for file in (path for path in many_shards.rglob("*") if path.is_file()):
        key = f"shards/{file.relative_to(many_shards)}"
        client.put_object(Bucket=s3.removeprefix("s3://"), Key=key, Body=file.read_bytes(), ACL="public-read")
    with unreliable(s3_endpoint) as proxy:
        monkeypatch.setenv("S3_ENDPOINT_URL", proxy.url)
        yield proxy
