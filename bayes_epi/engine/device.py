"""Choosing the device."""

import os

import torch

from bayes_epi.errors import InputError, counted


def choose_device(name: str) -> torch.device:
    """Under torchrun, `auto` and `cuda` give each worker on a machine a GPU of its own."""
    available = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "auto":
        name = "cuda" if available else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", "0"))
    if index >= available:
        found = counted(available, "CUDA device") if available else "no CUDA device"
        remedy = "Start one worker for each." if available and name == "cuda" else "Set sampler.device to cpu or auto."
        raise InputError(f"sampler.device is '{name}', but torch {torch.__version__} finds {found} here. {remedy}")
    return torch.device("cuda", index)
