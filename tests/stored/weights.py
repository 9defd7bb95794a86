"""Weights and an image that are the same under any release, so that no model file need be stored."""

import hashlib
import zlib

import numpy as np
import torch


def layout_digest(weights):
    return hashlib.sha256(repr(sorted((k, tuple(v.shape)) for k, v in weights.items())).encode()).hexdigest()


def drawn_weights(like):
    """Each depends on its name and shape alone. NumPy never changes RandomState's streams."""
    weights = {}
    for name, tensor in like.items():
        noise = np.random.RandomState(zlib.crc32(name.encode())).uniform(-1, 1, tuple(tensor.shape))
        if tensor.dim() > 1:
            noise *= (3 / tensor[0].numel()) ** 0.5
        else:
            noise = 0.2 * noise + name.endswith(("weight", "running_var"))
        weights[name] = torch.as_tensor(noise).to(tensor.dtype)
    return weights


def drawn_image():
    return np.random.RandomState(0).randint(0, 256, (8, 8, 3)).astype(np.uint8).repeat(8, 0).repeat(8, 1)
