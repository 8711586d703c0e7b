"""The errors that users are meant to see. Each message gives the cause and what to do."""


class CodedCacheError(Exception):
    """An expected failure. The commands print it and exit with 1."""


class UsageError(CodedCacheError, ValueError):
    """An argument that can never work. The commands print it and exit with 2."""


class SchemeError(UsageError):
    """No scheme has these parameters, or it is too large to build."""


class ArrayError(SchemeError):
    """An array is unreadable, or is not a placement delivery array."""


class ProtocolError(CodedCacheError):
    """The peer sent something malformed or past a limit."""


class StorageError(CodedCacheError):
    """A stored file is damaged or of an unknown version, or the disk refused a write."""


class DiskError(StorageError):
    """The system refused a read or a write. Trying again later may succeed."""


class Disconnected(CodedCacheError):
    """The connection failed or ended. Connecting again may succeed."""
