"""One try at an order: its due files in batches that fit a message, and the machine's answers."""

from collections import deque
from collections.abc import Collection, Sequence

from cachesrv.legacy import orders as legacy
from cachesrv.members.orders.file_list import Trouble
from cachesrv.members.orders.order import MachineOrder
from codedcache.errors import ProtocolError
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

_BATCH_BYTES = 1 << 19
"""Of names in one batch, so that other messages are not held up behind it."""
_FOLDER_HAS_FILES = Trouble(
    "The empty folder has been filled or removed since, and release 1.1 can't make it alone.", False
)


class Attempt:
    """Owns the batches that are still to be given, and the one that the machine works on."""

    def __init__(self, order: MachineOrder, level: int, now: float) -> None:
        self.order = order
        self._itemises = level >= Since.EXACT_ORDERS  # It names each file that did not arrive.
        self._includes_retries = now >= order.retry_at
        self._queue: deque[Sequence[int]] = deque([order.due(now)])
        self._batch: list[tuple[int, bytes]] = []  # Each position, with the name that was given.
        self._reported: dict[int, Trouble] = {}  # By place in the batch.
        self._splits_left = legacy.MOST_SPLITS

    @property
    def has_reported_trouble(self) -> bool:
        return bool(self._reported)

    def next_batch(self, empty_folders: Collection[bytes]) -> m.Order | None:
        """None once all are answered. `empty_folders` are those that the library has now."""
        order, self._batch, self._reported = self.order, [], {}
        while self._queue and not self._batch:
            positions, size = self._queue.popleft(), 0
            for taken, position in enumerate(positions):
                if len(self._batch) == m.MAX_LIST or size > _BATCH_BYTES:
                    self._queue.appendleft(positions[taken:])
                    break
                name = order.files.names[position]
                if not order.can_send(position):
                    continue
                if self._itemises or self._is_file(position) or name in empty_folders:
                    self._batch.append((position, name))
                    size += len(name)
                else:
                    order.settle((), {position: _FOLDER_HAS_FILES})
        if not self._batch:
            return None
        files = tuple(name for position, name in self._batch if self._is_file(position))
        folders = tuple(name for _, name in self._batch[len(files) :])
        if self._itemises:
            return m.Order(order.number, files, exact=True, folders=folders)
        return m.Order(order.number, files + folders)

    def on_undelivered(self, message: m.Undelivered) -> None:
        for place, cause, passing in message.files:
            if place >= len(self._batch) or len(cause) > m.MAX_CAUSE_LENGTH:
                raise ProtocolError("Undelivered does not fit the order.")
            self._reported[place] = Trouble(cause, passing)

    def on_outcome(self, outcome: m.Outcome) -> None:
        """A file is verified only if the machine's count agrees with what it has reported."""
        batch, reported = self._batch, self._reported
        arrived = [position for place, (position, _) in enumerate(batch) if place not in reported]
        if not outcome.error and outcome.files == sum(map(self._is_file, arrived)):
            troubles = {
                batch[place][0]: trouble
                for place, trouble in reported.items()
                if not self._has_changed(*batch[place])
            }
            self.order.settle(arrived, troubles)
        elif not any(self._has_changed(*each) for each in batch):
            self._narrow_down(outcome)

    def finish(self, now: float) -> None:
        if self.order.counts.retrying and self._includes_retries:
            self.order.back_off(now)

    def _is_file(self, position: int) -> bool:
        return position < self.order.files.file_count

    def _has_changed(self, position: int, name: bytes) -> bool:
        """Whether the library has changed under a given file, which is no fault of the machine."""
        files = self.order.files
        return files.names[position] != name or position in files.unavailable

    def _narrow_down(self, outcome: m.Outcome) -> None:
        cause = outcome.error[: legacy.NAMED_FILES * m.MAX_CAUSE_LENGTH]
        if len(self._batch) > 1 and self._splits_left:
            self._splits_left -= 1
            self._queue.extend(legacy.split(self._batch, cause, outcome.files))
        else:
            trouble = Trouble(cause, passing=not legacy.FINAL_CAUSE.search(cause))
            self.order.settle((), {position: trouble for position, _ in self._batch})
