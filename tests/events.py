"""Read a folder of events as TensorBoard does."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read_events(folder):
    return EventAccumulator(str(folder)).Reload()
