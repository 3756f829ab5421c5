"""Short digests that tell one problem from another."""

from __future__ import annotations

import hashlib

import numpy as np


def fingerprint(*items: object) -> str:
    """Digest arrays, numbers, strings, None and nested sequences of them.

    Run files store these digests, so the encoding must never change.
    """
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, (list, tuple)):
            data = b"L" + fingerprint(*item).encode()
        elif item is None or isinstance(item, str):
            data = b"N" if item is None else b"S" + item.encode()
        else:
            array = np.asarray(item, dtype="<f8")
            data = b"A" + str(array.shape).encode() + array.tobytes()
        digest.update(len(data).to_bytes(8, "little"))
        digest.update(data)
    return digest.hexdigest()[:32]
