out_dir: comparison/runs/apex_6ba_lr0.01_seed0
seed: 0
model:
  name_or_path: model
  config_overrides: {}
  attn_implementation: auto
data:
  path: shards
  token_encoding_type: null
  weights: {}
  mix:
    more:
      path: domains
      token_encoding_type: null
      weights:
        web: 1.0
        code: 2.0
      proportion: 0.5
  watch:
    seen:
      path: domains/val/code
      token_encoding_type: null
  reserve: 0.5
  mask_documents: false
  cache_dir: null
  cache_limit: null
max_seq_len: null
max_duration: 6ba
global_train_batch_size: 4
device_train_microbatch_size: null
optimizer:
  name: adamw
  lr: 0.01
  embedding_lr_scale: 1.0
  betas:
  - 0.9
  - 0.95
  eps: 1e-06
  weight_decay: 0.0
  clipping_threshold: 1.0
scheduler:
  name: wsd
  t_warmup: 1ba
  t_decay: 3ba
  alpha_f: 0.0
method:
  stages: 3
  boundaries: null
  name: apex
  trainable: 1.0
  k: 0.25
  start: null
  assess_duration: null
  operator: monarch
  selection: votes
  attention: all
  gains: false
  reset_optimizer: false
  lr_scale: 1.0
  d_init: 1/sqrt(d)
  rewarm: null
parallelism: auto
precision: auto
activation_checkpointing: false
compile: auto
dist_timeout: 1800.0
eval_interval: 3ba
eval_subset_num_batches: null
device_eval_batch_size: null
prompts: []
max_answer_tokens: 64
benchmarks: null
progress_bar: true
loggers:
  wandb: null
  tensorboard: null
  mlflow: null
save_interval: 3ba
save_num_checkpoints_to_keep: 1
save_folder: null
export_dtype: float32
keep_weights: false
time_limit: null
load_path: comparison/start/d79d81584ece329d
load_weights_only: true
skip_batches: []
max_bad_steps: 5
versions:
  format: 5
  apex-composer: 0.1.0
  torch: 2.13.0+cpu
  transformers: 5.27.1
  mosaicml: 0.32.1
  mosaicml-streaming: 0.13.0
fingerprints:
  data: 1c1cff19492fd5864a790a62f2a57c48
  held_out: 3c9f5b406863c772967b64974ca9d7fe
  chat: 4f53cda18c2baa0c0354bb5f9a3ecbe5
  watch.seen: 751422a095d2c0d5aa4475b1ffc25688
  model: files:6b25a423b45866416c68a143eea1f4a1
began_with:
  lanes: 16
  name: apex_6ba_lr0.01_seed0
  id: c57202e1d3544572
  groups: by kind
