# Tulu v2 on Sheared-LLaMA-1.3B. The paper gives no rate for it, so it has Llama-2's.
extends: tulu-llama2-7b.yaml
out_dir: runs/tulu-sheared-1.3b
model:
  name_or_path: princeton-nlp/Sheared-LLaMA-1.3B
data:
  path: shards/tulu-sheared
device_train_microbatch_size: 4
activation_checkpointing: false
