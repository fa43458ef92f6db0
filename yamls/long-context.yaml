# A longer context for TinyLlama, from 2,048 tokens to 16,384 in two steps. Each has a slower RoPE and longer rows,
# in batches of as many tokens as before. The values are common choices, and have not been tuned here.
# Shards of any length that divides 8,192 serve both steps. The documents themselves must be long, as books are.
#   apex-composer convert books/ --tokenizer TinyLlama/TinyLlama-1.1B-intermediate-step-1431k-3T --seq-len 2048 --out shards
#   composer -n 8 -m apex_composer.train long-context
# For each step, the report shows the loss by position and a passkey test, before and after.
# For another model, begin from the `rope_theta` and the context in its config.json.
out_dir: runs/long-context
model:
  name_or_path: TinyLlama/TinyLlama-1.1B-intermediate-step-1431k-3T
data:
  path: shards
  mask_documents: true  # so that nothing teaches the model to ignore what lies far back

device_train_microbatch_size: 1
precision: amp_bf16
activation_checkpointing: true
optimizer:
  lr: 2e-5
method:
  name: full
export_dtype: bfloat16

phases:
  - name: 8k
    max_duration: 500e6tok
    max_seq_len: 8192
    global_train_batch_size: 64
    model:
      config_overrides: {rope_theta: 2e5, max_position_embeddings: 8192}

  - name: 16k
    max_duration: 500e6tok
    max_seq_len: 16384
    global_train_batch_size: 32
    model:
      config_overrides: {rope_theta: 1e6, max_position_embeddings: 16384}
