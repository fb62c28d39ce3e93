"""What an operation will cost, worked out before any pixel is read."""

from dataclasses import dataclass

from gmrfscale.engine.memory import PROCESS_BYTES, TRANSFER_BYTES, USABLE, Capacity


@dataclass(frozen=True)
class Plan:
    """The cost of one tile size, as if every pixel needed work. The bytes are upper bounds."""

    tile: int
    tiles: int
    levels: int
    passes: int
    tasks: int
    task_bytes: int
    scratch_bytes: int

    def peak_bytes(self, threads: int = 1) -> int:
        """Predict the peak memory of a process that runs this many tasks at once."""
        at_once = max(1, min(threads, self.tiles))
        return PROCESS_BYTES + at_once * max(self.task_bytes, TRANSFER_BYTES)

    def fits(self, capacity: Capacity) -> bool:
        return self.peak_bytes(capacity.threads) <= USABLE * capacity.memory
