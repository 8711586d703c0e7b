"""What a peer of each level can do. Release 1.0 has level 0, 1.1 has 1, 1.2 has 2, and so on."""

from enum import IntEnum


class Since(IntEnum):
    """The lowest level that has each feature, to be compared with a peer's."""

    LONG_LIST = 1  # It knows the whole ranked list, and how far down the budget goes.
    PROBLEMS = 1  # It understands that part of the library can't be read.
    TWINS = 1  # It can have an extra id, and decode in another column than its own.
    WAITING = 1  # It is told how near a delivery is.
    PROBES = 1
    LIST_BLOCKS = 2  # Lists travel as trees of blocks, and what is held as a bitmap.
    WHOLE_SEGMENTS = 2
    ASKING_IN_PARTS = 2
    WISH_UPDATES = 2
    SHORT_READS = 2
    PLAYS = 2
    EXACT_ORDERS = 2
    BOX_REPORTS = 3
    TOLD_COLUMNS = 4  # Welcome names its column, which need not follow from its id.
    ANY_PACKETS = 4  # F need not divide the size of a segment.
    WIDE_PLACEMENT = 4  # A round of placement may hold many segments, and some for other boxes.
    REPORTS_ON_REQUEST = 4  # It sends Feedback only while the server wants that.
    SITE_PINS = 4
    URGENT_FIRST = 4  # A round may begin with the X_T of its most urgent columns.
    FILM_RATES = 4
    PLAY_BATCHES = 5  # It reports plays by title, and keeps them until the server has saved them.
    PIN_REPORTS = 5
    LISTENING = 5  # It answers Listen.
