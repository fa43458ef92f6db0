"""The paper's two suites, in lm-eval's names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Benchmark:
    title: str
    task: str  # a task, a group or a tag
    shots: int | None = None  # None: the task's own number
    metric: str | None = None  # "metric,filter"; None: the task's first that is better when higher


HUMANEVAL = "humaneval_pass10"

# The paper says "accuracy" and never speaks of normalising by length: hence `acc`, not `acc_norm`.
SUITES = {
    "pretrain": (
        Benchmark("SciQ", "sciq", 0, "acc,none"),
        Benchmark("PIQA", "piqa", 0, "acc,none"),
        Benchmark("WinoGrande", "winogrande", 0, "acc,none"),
        Benchmark("ARC-Easy", "arc_easy", 0, "acc,none"),
        Benchmark("ARC-Challenge", "arc_challenge", 25, "acc,none"),
        Benchmark("HellaSwag", "hellaswag", 10, "acc,none"),
        Benchmark("LogiQA", "logiqa", 0, "acc,none"),
        Benchmark("BoolQ", "boolq", 32, "acc,none"),
        Benchmark("LAMBADA", "lambada_openai", 0, "acc,none"),
        Benchmark("MMLU", "mmlu", 5, "acc,none"),
    ),
    "instruct": (
        Benchmark("MMLU", "mmlu", 0, "acc,none"),
        Benchmark("GSM8K", "gsm8k_cot", 8, "exact_match,flexible-extract"),
        Benchmark("BBH", "bbh_cot_fewshot", 3, "exact_match,get-answer"),
        Benchmark("TyDiQA", "tydiqa_goldp", 1, "f1,none"),
        Benchmark("TruthfulQA", "truthfulqa_mc2", 0, "acc,none"),
        Benchmark("HumanEval", HUMANEVAL, 0, "pass@10,samples"),
    ),
}

# Where lm-eval keeps them. Indexing all of its 14,000 task files would take many seconds.
FOLDERS = (
    "arc",
    "bbh/cot_fewshot",
    "gsm8k",
    "hellaswag",
    "lambada",
    "logiqa",
    "mmlu/default",
    "piqa",
    "sciq",
    "super_glue/boolq",
    "truthfulqa",
    "tydiqa",
    "winogrande",
)
