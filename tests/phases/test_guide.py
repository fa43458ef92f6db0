"""The commands of docs/guide.md, as they stand there but for their sizes."""

import json
import re
import shlex
from pathlib import Path

from tests.data.chats import conversations
from tests.tiny import made_up_text, save_tiny

GUIDE = Path(__file__).parents[2] / "docs" / "guide.md"
SMALLER = {
    "TinyLlama/TinyLlama_v1.1": "tiny-base",
    "--tokens 8192": "--tokens 16",
    "--tokens 10000000": "--tokens 1000",
    "--seq-len 2048": "--seq-len 64",
    "global_train_batch_size: 64": "global_train_batch_size: 8\noptimizer: {lr: 0.02}\neval_interval: 1dur",
}
_STEP = re.compile(r"cat > (\S+) <<'END'\n(.*?)^END\n|([^\n]+)\n", re.DOTALL | re.MULTILINE)


def blocks(language):
    page = GUIDE.read_text()
    for large, small in SMALLER.items():
        assert large in page
        page = page.replace(large, small)
    return "".join(re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL))


def write_raw_files():
    save_tiny("tiny-base")
    Path("corpus").mkdir()
    for seed in range(30):
        Path(f"corpus/{seed}.txt").write_text(made_up_text(seed, 150))
    Path("corpus/copy.txt").write_text(made_up_text(0, 150) + " ba")
    with Path("chats.jsonl").open("w") as file:
        for (_, question), *_ in conversations(120, words=4):
            messages = [{"role": "user", "content": question}, {"role": "assistant", "content": "zo"}]
            print(json.dumps({"messages": messages}), file=file)


def test_the_guide_leads_from_raw_files_to_a_model_that_chats(cli, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raw_files()
    printed = {}
    for file, text, line in _STEP.findall(blocks("bash").replace("\\\n", "")):
        if file:
            Path(file).write_text(text)
            continue
        program, command, *arguments = shlex.split(line)
        result = cli(command, *arguments)
        assert (program, result.code) == ("apex-composer", 0), result.err
        printed.setdefault(command, result.out)

    assert re.search("Removed 1 document.* as near-copies", printed["convert"])
    card = Path("runs/german/hf/README.md").read_text()
    assert "made from tiny-base." in card
    for phase in ("embeddings", "main", "chat"):
        assert phase in printed["plan"] and f"- {phase}: batches" in card
        assert re.search(rf"{phase}, to batch \d+: finished", printed["status"])
    drift = re.search(r"Drift: (\S+)", printed["train"])[1]
    for text in (printed["status"], card, Path("runs/german/report.html").read_text()):
        assert drift in text
    assert "watched drift" in printed["merge"] and "watched german" in printed["merge"]
    assert "tiny-base" in Path("merged/keep-0.75/README.md").read_text()

    names = {}
    exec(blocks("python").replace("max_new_tokens", "do_sample=False, max_new_tokens"), names)
    assert capsys.readouterr().out == "zo\n"  # the one answer that it was taught, and then it stops
