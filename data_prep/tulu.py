"""The Tulu v2 mixture to MDS shards, rendered with Tulu's template whatever the tokenizer has.

python data_prep/tulu.py hf:allenai/tulu-v2-sft-mixture --tokenizer MODEL --seq-len 2048 --out shards

This is `apex-composer convert` with two flags set. Loss falls on the assistant's text and the EOS after it.
"""

import sys

from apex_composer.cli import main

if __name__ == "__main__":
    main(["convert", "--chat-template", "tulu", "--messages-field", "messages", *sys.argv[1:]])
