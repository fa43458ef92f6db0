# Tulu v2 on Llama-3.1-8B.
extends: tulu-llama2-7b.yaml
out_dir: runs/tulu-llama3.1-8b
model:
  name_or_path: meta-llama/Llama-3.1-8B
data:
  path: shards/tulu-llama3.1
optimizer:
  lr: 5e-6
