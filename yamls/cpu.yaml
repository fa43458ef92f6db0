# A small real model on a CPU, in minutes. The quickstart runs this recipe.
#   apex-composer convert TEXT --tokenizer HuggingFaceTB/SmolLM2-135M --seq-len 128 --val-tokens 4096 --out shards
#   apex-composer train cpu
out_dir: runs/cpu
model:
  name_or_path: HuggingFaceTB/SmolLM2-135M
data:
  path: shards

max_duration: 36ba
global_train_batch_size: 4

method:
  name: apex
  k: 0.1875
  stages: 3

eval_interval: 0.5dur
eval_subset_num_batches: 8
save_interval: 12ba
save_num_checkpoints_to_keep: 1
