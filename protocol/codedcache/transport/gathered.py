"""What a client has of one round's stream."""

import numpy as np
from numpy.typing import NDArray

from codedcache.segments import Buffer
from codedcache.transport.datagram import OVERHEAD
from codedcache.transport.repair import xor_pieces


class Gathered:
    """The pieces and repairs of one round that have arrived. A Receiver fills it.

    Once it is complete, the client's decoder reads `stream`. `needed` and `present` have a byte
    for each piece, 0 or 1.
    """

    def __init__(self, number: int, piece_bytes: int, needed: NDArray[np.bool_]) -> None:
        self.number = number
        self.piece_bytes = piece_bytes
        self.needed = needed.tobytes()
        self.present = bytearray(len(needed))
        self.stream = np.empty(len(needed) * piece_bytes, np.uint8).data  # Valid where present.
        self.sealed: list[NDArray[np.void]] = []  # Datagrams that only a repair would need.
        self.recipes: list[tuple[int, ...]] = []  # A repair's index, then the pieces in its XOR.
        self.attempt = 0  # The latest pass that was announced. The first is 0.
        self.reported = -1  # The latest pass that this client has answered.
        self.may_end_early = False  # It need not wait for the end of the first pass.
        self._last_needed = self.needed.rfind(1)
        self._sealed_count = 0
        self._repairs: dict[int, bytes] = {}

    def put(self, index: int, piece: bytes) -> None:
        if index < len(self.needed):
            self._piece(index)[:] = piece[: self.piece_bytes].ljust(self.piece_bytes, b"\0")
            self.present[index] = 1
        elif len(self._repairs) < len(self.needed):  # No pass has more repairs than pieces.
            self._repairs[index] = piece[: self.piece_bytes]

    def put_run(self, index: int, pieces: Buffer, valid: bytes) -> None:
        """Stores consecutive whole pieces. A run that does not fit the round counts as lost."""
        start, stop = index * self.piece_bytes, (index + len(valid)) * self.piece_bytes
        if len(pieces) == stop - start and stop <= len(self.stream):
            self.stream[start:stop] = pieces
            self.present[index : index + len(valid)] = valid

    def put_scattered(self, indices: NDArray[np.intp], pieces: Buffer, valid: bytes) -> None:
        """Stores whole pieces at these indices. `valid` is 0 for each that is still sealed."""
        if len(pieces) == len(indices) * self.piece_bytes:
            whole = np.dtype((np.void, self.piece_bytes))
            np.frombuffer(self.stream, whole).put(indices, np.frombuffer(pieces, whole))
            np.frombuffer(self.present, np.uint8).put(indices, np.frombuffer(valid, np.uint8))

    def keep_sealed(self, run: memoryview, opened: bytes) -> None:
        """Keeps those datagrams of a run that were not opened."""
        frames = np.frombuffer(run, np.dtype((np.void, self.piece_bytes + OVERHEAD)))
        unopened = frames.compress(~np.frombuffer(opened, bool))
        if self._sealed_count < len(self.needed):  # Only a server that repeats pieces sends more.
            self._sealed_count += len(unopened)
            self.sealed.append(unopened)

    def apply_repairs(self) -> None:
        for index, *group in self.recipes:
            absent = [piece for piece in group if not self.present[piece]]
            if index in self._repairs and len(absent) == 1:
                known = (self._piece(piece) for piece in group if piece != absent[0])
                self.put(absent[0], xor_pieces((self._repairs[index], *known), self.piece_bytes))
        self.recipes.clear()
        self._repairs.clear()

    @property
    def bytes_to_come(self) -> int:
        """The bytes of the round that this client awaits after the last piece that has come."""
        last = self._last_needed if self.may_end_early else len(self.present) - 1
        return max(0, last - self.present.rfind(1)) * self.piece_bytes

    @property
    def has_enough_early(self) -> bool:
        has_last = self.may_end_early and self.reported < 0 and self.present[self._last_needed]
        return bool(has_last) and not self.needs().any()

    def lacks(self) -> NDArray[np.bool_]:
        return ~np.frombuffer(self.present, bool)

    def needs(self) -> NDArray[np.bool_]:
        needs: NDArray[np.bool_] = np.frombuffer(self.needed, bool) & self.lacks()
        return needs

    def _piece(self, index: int) -> memoryview:
        return self.stream[index * self.piece_bytes : (index + 1) * self.piece_bytes]
