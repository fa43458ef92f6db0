"""Random numbers that depend on their place in a run, so that a resume has no random state to restore."""

import hashlib

import torch


def seeded(*place: object) -> torch.Generator:
    """Return a random generator that depends on the arguments alone, such as a seed, a stage and a site's name."""
    digest = hashlib.sha256("/".join(map(str, place)).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))
