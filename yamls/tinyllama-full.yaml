# The plain twin of tinyllama-apex: the same batches and the same schedule.
extends: tinyllama-apex.yaml
out_dir: runs/tinyllama-full
method:
  name: full
