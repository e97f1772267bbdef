"""Choosing the device."""

import torch

from bayes_epi.errors import InputError, counted


def choose_device(name: str) -> torch.device:
    available = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "auto":
        name = "cuda" if available else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    index = int(name.partition(":")[2] or 0)
    if index >= available:
        found = counted(available, "CUDA device") if available else "no CUDA device"
        raise InputError(
            f"sampler.device is '{name}', but torch {torch.__version__} finds {found} here. "
            "Set sampler.device to cpu or auto."
        )
    return torch.device("cuda", index)
