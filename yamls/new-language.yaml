# What held up on both models of our study (docs/study.md), for a language that they hardly knew: more tokens,
# SOAP, and a higher rate on the embeddings. On text like the model's own, SOAP did not help, nor in a short
# check on a larger model. Both models forgot far less with some old text among the rows, so convert some too,
# and add `data.mix.old={path: old-shards, proportion: 0.06}`.
#   apex-composer extend-vocab MODEL corpus/ --tokens 8192 --out extended
#   apex-composer convert corpus/ --tokenizer extended --seq-len 2048 --out shards
#   apex-composer compare new-language optimizer.name=adamw --variant optimizer.name=soap --budget 0.01dur
# The comparison tunes the rate, checks that SOAP pays for its slower steps, and writes the recipe to train.
out_dir: runs/new-language
model:
  name_or_path: extended
data:
  path: shards

max_duration: 1ep
global_train_batch_size: 64
optimizer:
  name: soap
  embedding_lr_scale: 3

method:
  name: full

eval_interval: 0.1dur
