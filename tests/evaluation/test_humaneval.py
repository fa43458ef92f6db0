from itertools import combinations

import pytest

from apex_composer.evaluation import humaneval


@pytest.mark.parametrize("correct", [0, 1, 3, 6, 9])
def test_pass_at_k_is_the_share_of_draws_with_a_correct_sample(correct):
    draws = list(combinations(range(9), 4))
    expected = sum(min(draw) < correct for draw in draws) / len(draws)
    assert humaneval.pass_at(4, 9, correct) == pytest.approx(expected)


def test_one_correct_sample_in_twenty_scores_a_half():
    problem = {"prompt": "def f(x):\n", "test": "def check(g):\n    assert g(2) == 4", "entry_point": "f"}
    assert humaneval.score(problem, [["    return x\n"] * 19 + ["    return 2 * x"]]) == {"pass@10": 0.5}


@pytest.mark.parametrize(
    "program",
    [
        "assert False",
        "def (",
        "raise SystemExit(0)",
        "import os; os._exit(0)",
        "while True: pass",
        "import time; time.sleep(60)",
        "input()",
        "bytearray(8 << 30)",
        "'\ud800'",
    ],
)
def test_a_program_that_does_not_reach_its_end_fails(program, monkeypatch):
    monkeypatch.setattr(humaneval, "CPU_SECONDS", 1)
    monkeypatch.setattr(humaneval, "WALL_SECONDS", 1 if "sleep" in program else 600)
    assert not humaneval.passes(program)


def test_a_program_sees_neither_the_working_folder_nor_the_environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_TOKEN", "made-up")
    assert humaneval.passes("import os; open('litter', 'w').close(); assert 'HF_TOKEN' not in os.environ")
    assert not list(tmp_path.iterdir())


def test_a_body_that_lost_its_first_space_in_decoding_still_passes():
    prompt, test = 'def one():\n    """One."""\n', "def check(f):\n    assert f() == 1"
    problem = {"prompt": prompt, "test": test, "entry_point": "one"}
    assert humaneval.score(problem, [["   x = 1\n    return x"] * 20]) == {"pass@10": 1}
