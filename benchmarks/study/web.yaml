# Text like the model's own: pythia-14m as it was published, continued on English web pages.
extends: german.yaml
out_dir: web
model: {name_or_path: EleutherAI/pythia-14m}
data: {path: shards/web}
max_duration: 32ba
global_train_batch_size: 8
