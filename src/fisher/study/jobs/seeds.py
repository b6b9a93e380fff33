"""Random streams, named so that none depends on what else is run, or in which order."""

import hashlib
import json

import numpy as np


def stream(seed: int, setting: str, number: int, purpose: str) -> np.random.SeedSequence:
    name = json.dumps([seed, setting, int(number), purpose]).encode()
    return np.random.SeedSequence(int.from_bytes(hashlib.sha256(name).digest()))
