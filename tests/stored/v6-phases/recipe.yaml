out_dir: project
model: {name_or_path: model}
data: {path: shards}
global_train_batch_size: 4
optimizer: {lr: 0.01}
method: {name: apex, k: 0.25, stages: 2}
phases:
  - {name: first, max_duration: 2ba, train_only: [embeddings]}
  - {name: second, max_duration: 3ba, global_train_batch_size: 2}
  - {name: last, max_duration: 2ba}
