# The study's main part: the pretrained small Llama, continued on the German.
out_dir: german
model: {name_or_path: pretrained/hf}
data:
  path: shards/small/german
  watch:
    english: {path: shards/small/english}  # what it forgets
    unseen: {path: shards/small/unseen}    # novels that nothing is trained or tuned on
max_duration: 512ba
global_train_batch_size: 16
method: {name: apex, k: 0.1875, stages: 3}
eval_interval: 1dur
save_interval: 5m
