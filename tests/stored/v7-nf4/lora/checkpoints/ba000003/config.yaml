out_dir: lora
seed: 0
model:
  name_or_path: model
  config_overrides: {}
  attn_implementation: auto
data:
  path: shards
  token_encoding_type: null
  weights: {}
  mix: {}
  watch: {}
  reserve: 0.0
  mask_documents: false
  seen_file: null
  cache_dir: null
  cache_limit: null
max_seq_len: null
max_duration: 6ba
global_train_batch_size: 4
device_train_microbatch_size: null
optimizer:
  name: adamw
  lr: 0.005
  embedding_lr_scale: 1.0
  betas:
  - 0.9
  - 0.95
  eps: 1e-05
  weight_decay: 0.0
  clipping_threshold: 1.0
scheduler:
  name: linear
  t_warmup: auto
  alpha_f: 0.0
method:
  name: lora
  trainable: null
  rank: 2
  alpha: null
  dropout: 0.0
  targets:
  - q_proj
  - down_proj
  quantize: nf4
train_only: []
parallelism: auto
precision: auto
activation_checkpointing: false
compile: auto
dist_timeout: 1800.0
eval_interval: 3ba
eval_subset_num_batches: null
device_eval_batch_size: null
measure_drift: false
prompts: []
max_answer_tokens: 64
benchmarks: null
progress_bar: true
loggers:
  wandb: null
  tensorboard: null
  mlflow: null
save_interval: 30m
save_num_checkpoints_to_keep: 3
save_folder: null
export_dtype: float32
keep_weights: true
time_limit: null
load_path: null
load_weights_only: false
skip_batches: []
max_bad_steps: 5
versions:
  format: 7
  apex-composer: 0.1.0
  torch: 2.13.0+cpu
  transformers: 5.27.1
  mosaicml: 0.32.1
  mosaicml-streaming: 0.13.0
fingerprints:
  data: 1396c2d8bcbb5f05ba79bfd93a706aa8
  held_out: c153fa4ca43db4b9fb655b88569864eb
  chat: 4f53cda18c2baa0c0354bb5f9a3ecbe5
  model: files:843d2577debe1154c3ce7f04daab1025
began_with:
  groups: by kind
  needs_manifests: true
  name: lora
  id: 655c397a562b4836
  lanes: 16
  by_passes: true
  seen:
    2e3e677a69c4dcf5: ''
  position:
  - batches: 0
    global_batch_size: 4
    seq_len: 32
    seed: 0
    lanes: 16
    by_passes: true
    domains:
    - 25fcd20084d691c0
    rows:
    - 36
  batches_before: 0
  phases: []
