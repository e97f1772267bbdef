"""One file of TensorBoard events. torch's writer has a thread, in which a full disk prints tracebacks or hangs."""

import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

HISTOGRAM_BINS = 40


class EventLog:
    def __init__(self, folder: Path, purge_from: int | None = None) -> None:
        """`purge_from` hides that step and later ones in the folder's older files."""
        folder.mkdir(parents=True, exist_ok=True)
        self._file = (folder / f"events.out.tfevents.{time.time_ns()}").open("wb")  # they are read in order of name
        self._records = RecordWriter(self._file)
        self._write(file_version="brain.Event:2")
        if purge_from is not None:
            self._write(step=purge_from, session_log=SessionLog(status=SessionLog.START))

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        """One event for all of them, which is many times cheaper than one for each."""
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._write(step=step, summary=Summary(value=values))

    def add_config(self, config: str, step: int = 0) -> None:
        as_code = "".join(f"    {line}\n" for line in config.splitlines())
        self._write(step=step, summary=summary.text("config", as_code))

    def add_histogram(self, tag: str, values: Tensor, step: int) -> None:
        self._write(step=step, summary=summary.histogram(tag, values, HISTOGRAM_BINS))

    def add_image(self, tag: str, png: bytes, step: int) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
