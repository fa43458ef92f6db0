# Tulu v2 on Mistral-7B.
extends: tulu-llama2-7b.yaml
out_dir: runs/tulu-mistral-7b
model:
  name_or_path: mistralai/Mistral-7B-v0.1
data:
  path: shards/tulu-mistral
optimizer:
  lr: 5e-6
