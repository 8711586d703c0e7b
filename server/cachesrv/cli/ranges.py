"""Lists and ranges of values, as `plan` and `sweep` take them."""

from collections.abc import Callable
from fractions import Fraction

from codedcache.errors import UsageError
from codedcache.units import parse_share, visible

MOST_VALUES = 1001
"""As many as the shares t/K of the most clients that `plan` takes."""


def counts(text: str, option: str) -> list[int]:
    """The whole numbers in `4`, `1,2,5`, `1..5`, `1-5` or, with a step, `2..12:2`."""

    def count(word: str) -> Fraction:
        if not word.strip().isdecimal() or len(word) > 9:
            raise UsageError(
                f"'{word}' is not a value for {option}; write a range like 2..8 or 2,4,8."
            )
        return Fraction(int(word))

    return list(map(int, _values(text, option, count, Fraction(1))))


def shares(text: str, step: Fraction) -> list[Fraction]:
    """The shares in `1/2`, `1/4,1/2` or `0..1:1/4`. A range with no step has the given one."""

    def share(word: str) -> Fraction:
        if not isinstance(value := one_share(word), Fraction):
            raise UsageError(
                f"'{word}' is not a share from 0 to 1; write --cache like 1/2, 1/4,1/2 or 0..1:1/8."
            )
        return value

    try:
        return _values(text, "--cache", share, step)
    except UsageError:
        if isinstance(value := one_share(text), Fraction):  # It has a decimal comma, as 0,5 does.
            return [value]
        raise


def one_share(text: str) -> Fraction | int | None:
    """What `parse_share` gives, or None if the text is no single share or size."""
    try:
        return parse_share(text)
    except UsageError:
        return None


def _values(
    text: str, option: str, read: Callable[[str], Fraction], usual_step: Fraction
) -> list[Fraction]:
    values: list[Fraction] = []
    # A word processor turns a hyphen into a dash.
    for item in visible(text).replace("–", "-").split(","):
        bounds, has_step, step = item.partition(":")
        first, is_range, last = bounds.partition(".." if ".." in bounds else "-")
        if "..." in bounds or ((is_range or has_step) and not (first.strip() and last.strip())):
            raise UsageError(f"{option} {item} is no range; write its two ends, as in 0..1.")
        start, stop = read(first), read(last or first)
        stride = read(step) if has_step else usual_step
        if not stride or not 0 <= (stop - start) / stride < MOST_VALUES:
            raise UsageError(f"{option} {item} must rise, in at most {MOST_VALUES - 1:,} steps.")
        values += [start + i * stride for i in range((stop - start) // stride + 1)]
    return list(dict.fromkeys(values))
