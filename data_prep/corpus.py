"""Any other corpus to MDS shards. This is `apex-composer convert`, as a script to copy and adapt.

python data_prep/corpus.py web=crawl/ code=hf:org/name --tokenizer MODEL --seq-len 4096 --out shards
"""

import sys

from apex_composer.cli import main

if __name__ == "__main__":
    main(["convert", *sys.argv[1:]])
