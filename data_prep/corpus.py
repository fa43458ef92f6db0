"""Any other corpus to MDS shards. This is another name for `apex-composer convert`, with the same flags.

python data_prep/corpus.py web=crawl/ code=hf:org/name --tokenizer MODEL --seq-len 4096 --out shards
"""

import sys

from apex_composer.cli import main

if __name__ == "__main__":
    main(["convert", *sys.argv[1:]])
