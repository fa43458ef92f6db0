# Teaching an Instruct model your documents. Text alone would wear away its way of answering, so a quarter of the
# rows are conversations that the model itself has written. Sample about a third as many tokens as you have.
# That share is untested: docs/study.md measured an eighth, on a base model's text.
#   apex-composer convert documents/ --tokenizer HuggingFaceTB/SmolLM2-135M-Instruct --seq-len 1024 --out shards
#   apex-composer sample HuggingFaceTB/SmolLM2-135M-Instruct --tokens 1000000 --seq-len 1024 --out own-shards
#   apex-composer train documents
# For another model, name it in all three commands: `model.name_or_path=MODEL`.
out_dir: runs/documents
model:
  name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
data:
  path: shards
  mix:
    own:
      path: own-shards
      proportion: 0.25

max_duration: 2ep
global_train_batch_size: 16

method:
  name: full
