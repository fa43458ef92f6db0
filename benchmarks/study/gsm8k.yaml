# Instruction tuning: pythia-14m with a cut vocabulary, on GSM8K. Only the answers carry loss.
out_dir: gsm8k
model: {name_or_path: models/14m-gsm8k}
data:
  path: shards/gsm8k-train
  watch:
    test: {path: shards/gsm8k-test}
max_duration: 48ba
global_train_batch_size: 6
scheduler: {t_warmup: 0.3dur}
method: {name: apex, trainable: 0.024}
eval_interval: 1dur
