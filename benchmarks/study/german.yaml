# A new language: pythia-14m with a cut vocabulary, continued on German novels.
out_dir: german
model: {name_or_path: models/14m}
data: {path: shards/german}
max_duration: 128ba
global_train_batch_size: 16
scheduler: {t_warmup: 0.3dur}
method: {name: full}
eval_interval: 1dur
