"""`sample --server`, against a loopback mock and against llama.cpp's own server."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from apex_composer.files.retries import known_to_exist
from tests.faults.servers import Handler, serving
from tests.ranks import free_port
from tests.sampling.models import ids_in, rendered, rows_in
from tests.tiny import tiny_tokenizer

CONVERTER = os.environ.get("APEX_GGUF_CONVERTER")


@contextmanager
def mock_server(write, models=("served",)):
    """`write(request)` gives a text and its finish reason, or a status."""
    server = SimpleNamespace(requests=[], keys=set())

    class Api(Handler):
        def do_GET(self):
            if self.path != "/v1/models":
                return self.reply(404)
            self.reply(200, json.dumps({"data": [{"id": name} for name in models]}).encode())

        def do_POST(self):
            assert self.path == "/v1/completions"
            request = json.loads(self.body())
            server.requests.append(request)
            server.keys.add(self.headers["Authorization"])
            written = write(request)
            if isinstance(written, int):
                return self.reply(written, b"the context is too short")
            self.reply(
                200, json.dumps({"choices": [{"text": written[0], "finish_reason": written[1]}]}).encode()
            )

    with serving(Api) as server.url:
        yield server


def test_rows_are_filled_through_each_eos_and_an_outage_is_waited_for(cli, model_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("APEX_SERVER_KEY", "secret")
    failures = [503]

    def write(request):
        if failures:
            return failures.pop()
        return ("ba ki", "stop") if len(request["prompt"]) == 1 else ("zo " * 20, "length")

    with mock_server(write) as server:
        flags = (
            "--tokens",
            32,
            "--seq-len",
            16,
            "--batch-size",
            2,
            "--val-tokens",
            0,
            "--server",
            server.url,
        )
        assert cli("sample", model_dir, *flags, "--out", tmp_path / "out").code == 0
    first = [*tiny_tokenizer().encode("ba ki"), 1]
    expected = first + tiny_tokenizer().encode("zo " * 20, add_special_tokens=False)
    assert ids_in(tmp_path / "out") == [expected[:16]] * 2
    assert rows_in(tmp_path / "out")[0].starts.tolist() == [0, len(first)]
    assert server.keys == {"Bearer secret"} and len({request["seed"] for request in server.requests}) == 4
    for request in server.requests:
        assert request["prompt"] in ([0], first) and len(request["prompt"]) + request["max_tokens"] == 16
        settings = [request[key] for key in ("model", "temperature", "top_p", "top_k", "min_p")]
        assert settings == ["served", 1, 1, -1, 0]


def test_a_conversation_is_the_template_s_own(cli, chat_model, tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(chat_model)
    ids, prompt = rendered(tokenizer, "ki lu")
    replies = {"<s><go>u:": "ki lu", tokenizer.decode(ids[:prompt]): "me ra pi"}
    with mock_server(lambda request: (replies[tokenizer.decode(request["prompt"])], "stop")) as server:
        flags = (
            "--tokens",
            1,
            "--seq-len",
            32,
            "--batch-size",
            1,
            "--val-tokens",
            0,
            "--server",
            f"{server.url}/v1",
        )
        assert cli("sample", chat_model, *flags, "--out", tmp_path / "out").code == 0
    (row,) = rows_in(tmp_path / "out")
    assert row.tokens.tolist() == ids and row.loss_mask.tolist() == [0] * prompt + [1] * (len(ids) - prompt)


def test_a_server_that_cannot_serve_is_named_with_the_reason(cli, model_dir, tmp_path):
    def error(url):
        flags = ("--tokens", 8, "--seq-len", 8, "--batch-size", 1, "--out", tmp_path / "out")
        result = cli("sample", model_dir, *flags, "--server", url)
        assert result.code == 2 and url in result.err
        return result.err

    with mock_server(lambda _: 400) as server:
        assert "the context is too short" in error(server.url)
        assert "does not answer as OpenAI's API does" in error(f"{server.url}/elsewhere")
    with mock_server(lambda _: (None, "abort")) as server:
        assert "does not answer as OpenAI's API does" in error(server.url)
    with mock_server(lambda _: 400, models=("a", "b")) as server:
        assert "several models (a, b)" in error(server.url)


@pytest.mark.long
@pytest.mark.skipif(not CONVERTER or not shutil.which("llama-server"), reason="needs llama.cpp")
def test_llama_cpp_writes_conversations_and_text_from_the_model_s_own_distribution(cli, tmp_path):
    from huggingface_hub import snapshot_download

    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    folder = snapshot_download(name, allow_patterns=["*.json", "*.safetensors", "*.txt"])
    gguf = tmp_path / "model.gguf"
    subprocess.run([sys.executable, CONVERTER, folder, "--outfile", gguf, "--outtype", "f16"], check=True)
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    known_to_exist(url)  # The command then waits for it to start.
    options = ["--host", "127.0.0.1", "--port", str(port), "-t", "1", "-np", "8", "-c", "2048"]
    with subprocess.Popen(["llama-server", "-m", gguf, *options]) as server:
        try:
            flags = ("--batch-size", 8, "--val-tokens", 0, "--server", url)
            chat = cli("sample", name, *flags, "--tokens", 400, "--seq-len", 160, "--out", tmp_path / "chat")
            text = cli(
                "sample",
                name,
                *flags,
                "--tokens",
                512,
                "--seq-len",
                64,
                "--out",
                tmp_path / "text",
                "--no-chat",
            )
        finally:
            server.kill()
    assert chat.code == text.code == 0, chat.err + text.err
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    excess = []
    ranks = []
    for row in rows_in(tmp_path / "chat"):
        prompt = tokenizer.decode(row.tokens[row.loss_mask == 0])
        assert prompt.endswith("<|im_end|>\n<|im_start|>assistant\n") and prompt.count("<|im_start|>") == 3
        ids = torch.tensor(row.tokens)
        answered = torch.tensor(row.loss_mask[1:]).bool()
        with torch.no_grad():
            logs = model(ids[None]).logits[0, :-1][answered].log_softmax(-1)
        drawn = logs.gather(1, ids[1:][answered, None])
        excess += ((logs.exp() * logs).sum(-1) - drawn[:, 0]).tolist()
        ranks += (logs > drawn).sum(-1).tolist()
    # Drawn from the true distribution, the loss is the entropy. By default the server keeps only the first 40.
    assert abs(torch.tensor(excess).mean()) < 3 * torch.tensor(excess).std() / len(excess) ** 0.5
    assert max(ranks) >= 40
    assert [len(ids) for ids in ids_in(tmp_path / "text")] == [64] * 8
