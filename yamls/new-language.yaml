# A language that the model hardly knows, in three phases: the new tokens' vectors, the whole model, and chat.
# More tokens, SOAP and a higher rate on the embeddings held up on both models of our study (docs/study.md). On
# text like the model's own, SOAP did not help, nor in a short check on a larger model. The study had no phases.
#   apex-composer extend-vocab MODEL corpus/ --tokens 8192 --out extended
#   apex-composer convert corpus/ --tokenizer extended --seq-len 2048 --out shards
#   apex-composer convert chats.jsonl --tokenizer extended --seq-len 2048 --out chat-shards
#   apex-composer train new-language
# Without conversations, add `phases.chat=null`. Both models forgot far less with some old text among the rows, so
# convert or `sample` some, and add `'data.mix.old={path: old-shards, proportion: 0.06}'`.
out_dir: runs/new-language
model:
  name_or_path: extended
data:
  path: shards

global_train_batch_size: 64
method:
  name: full

phases:
  - name: embeddings
    max_duration: 0.05ep
    train_only: [embeddings]

  - name: main
    max_duration: 0.95ep  # the rows that the first phase has left
    scheduler:  # The layers have not trained yet, so they get a warm-up of their own.
      name: linear
    optimizer:
      name: soap
      embedding_lr_scale: 3

  - name: chat
    max_duration: 2ep
    data:
      path: chat-shards
    scheduler:
      name: linear
