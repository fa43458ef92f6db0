# The study's base model: the untrained Llama of prepare.py, on the English.
out_dir: pretrained
model: {name_or_path: untrained}
data: {path: shards/small/english}
max_duration: 3ep
global_train_batch_size: 32
optimizer: {lr: 3e-3, weight_decay: 0.1}
scheduler: {name: cosine, alpha_f: 0.1}
method: {name: full}
save_interval: 5m
save_num_checkpoints_to_keep: 1
