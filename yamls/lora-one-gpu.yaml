# An 8B model on one GPU of 12 GB: LoRA over a base that is held in 4 bits. It needs the current stack, and bf16.
#   apex-composer convert documents/ --tokenizer meta-llama/Llama-3.1-8B --seq-len 2048 --out shards
#   apex-composer plan lora-one-gpu --gpus 1 --gpu-memory 12
#   apex-composer train lora-one-gpu
# For another model, name it in all three commands: `model.name_or_path=MODEL`.
out_dir: runs/lora-one-gpu
model:
  name_or_path: meta-llama/Llama-3.1-8B
data:
  path: shards
max_seq_len: 2048

max_duration: 1ep
global_train_batch_size: 16
device_train_microbatch_size: 1
activation_checkpointing: true

method:
  name: lora
  rank: 16
  quantize: nf4

eval_subset_num_batches: 4
save_num_checkpoints_to_keep: 1  # More take a second copy of the original weights, which is 16 GB here.
export_dtype: bfloat16
