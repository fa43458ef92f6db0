# Tulu v2 on Llama-2-13B, which shares the 7B model's tokenizer and so its shards.
extends: tulu-llama2-7b.yaml
out_dir: runs/tulu-llama2-13b
model:
  name_or_path: meta-llama/Llama-2-13b-hf
