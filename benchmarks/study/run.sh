#!/usr/bin/env bash
# The study of docs/study.md, in a folder that `prepare.py tables` has filled. The same command resumes it.
# It runs as many single-threaded runs at once as there are cores, and leaves its figures in results/.
set -euo pipefail
here=$(dirname "$0")
export OMP_NUM_THREADS=1
mkdir -p results

# Takes the name of the result, the recipe, the comparison's folder, and then compare's own arguments.
compare() {
    local name=$1 recipe=$here/$2.yaml out=$3 jobs
    shift 3
    while jobs=$(apex-composer compare "$recipe" "$@" --out "$out" --commands) && [[ -n $jobs ]]; do
        xargs -d '\n' -n 1 -P "$(nproc)" sh -c <<<"$jobs"
    done
    apex-composer compare "$recipe" "$@" --out "$out" --json >"results/$name.json"
}

# Seed 0 chooses the rates, and five other seeds measure each method at its one rate.
tune=(--seeds 1 --refine 0)
measure=(--seeds '1,2,3,4,5' --refine 0)
apex=method.name=apex muon=optimizer.name=muon soap=optimizer.name=soap scale=optimizer.embedding_lr_scale
tokens='model.name_or_path=models/14m+2048 data.path=shards/german+2048'

german=(--held-out texts/german-held-out.jsonl)
higher=lr=2.5e-4,5e-4,1e-3
compare german-tuning german german-tuning "${german[@]}" "${tune[@]}" --lr 1.25e-4,2.5e-4,5e-4 \
    --variant "$scale=3" --variant "$scale=10 lr=6.25e-5,1.25e-4,2.5e-4" \
    --variant "$scale=3 $soap $higher" --variant "$scale=3 $muon" --variant "$scale=3 $tokens" \
    --variant "$scale=3 $soap $tokens $higher" --variant "$scale=3 $apex"
german+=("$scale=3" "${measure[@]}" --lr 2.5e-4)
compare german german german "${german[@]}" --variant "$apex" --variant "$muon" --variant "$soap lr=5e-4" \
    --variant "$tokens" --variant "$soap lr=5e-4 $tokens" --variant "$soap lr=5e-4 $tokens $apex"
compare larger larger larger "$scale=3" --held-out texts/german-held-out-short.jsonl "${tune[@]}" \
    --lr 1.9e-5,3.8e-5,7.5e-5 --variant "$soap"

web=(--held-out texts/web-held-out.jsonl)
compare web-tuning web web-tuning "${web[@]}" "${tune[@]}" --lr 3.3e-6,1e-5,3e-5 \
    --variant "$soap" --variant "$muon" --variant "$apex" --variant "$scale=3"
compare web web web "$scale=3" "${web[@]}" "${measure[@]}" --lr 3.3e-6 --variant "$scale=1 lr=1e-5" \
    --variant "$scale=1 $apex lr=1e-5" --variant "$scale=1 $muon lr=3e-5" --variant "$scale=1 $soap lr=1e-5"

compare gsm8k-tuning gsm8k gsm8k-tuning --seeds 1 --refine 2 --lr 5e-4,1.5e-3,4.5e-3 \
    --method lora --method apex --method s2ft --method 'apex operator=none'
compare gsm8k gsm8k gsm8k "${measure[@]}" --lr 1.5e-3 \
    --method apex --method 'lora lr=7.8e-3' --method s2ft --method 'apex operator=none lr=8.7e-4'

compare smollm2 smollm2 smollm2 --lr 1.7e-5,5e-5,1.5e-4 --shortlist --method full --method 'apex lr_scale=10 k=0.5'
