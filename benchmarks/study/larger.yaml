# A check on a model five times the size: pythia-70m with a cut vocabulary, on the German.
extends: german.yaml
out_dir: larger
model: {name_or_path: models/70m}
max_duration: 48ba
