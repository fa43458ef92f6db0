# The study's check on real weights: SmolLM2-135M, continued on the German.
out_dir: smollm2
model: {name_or_path: HuggingFaceTB/SmolLM2-135M}
data:
  path: shards/smollm2/german
  watch:
    english: {path: shards/smollm2/english}
max_duration: 24ba
global_train_batch_size: 4
method: {name: apex, k: 0.1875, stages: 3}
eval_interval: 1dur
eval_subset_num_batches: 4
