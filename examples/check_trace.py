"""Recomputes every X_T of a `cachesrv --trace` file, with nothing but Python's own library.

    python check_trace.py TRACE LIBRARY [K t n]

Given the paper's K, t and n, it also checks that each X_T has the terms of Construction 1.
"""

import hashlib
import json
import sys
from collections import defaultdict
from itertools import combinations
from pathlib import Path


def recompute(line, library):
    """The XOR of the line's packets, each padded with zeros."""
    total = 0
    for packet in line["packets"]:
        with Path(library, packet["file"]).open("rb") as file:
            file.seek(packet["start"])
            total ^= int.from_bytes(file.read(packet["bytes"]), "little") << 8 * packet["at"]
    return total.to_bytes(line["bytes"], "little")


def bounded_subsets(K, m, ell):
    """The m-subsets of Z_K with a cyclic gap of at least ℓ, each with its row's number."""
    subsets = (
        frozenset(S)
        for S in combinations(range(K), m)
        if any(after - before >= ell for before, after in zip(S, (*S[1:], S[0] + K), strict=True))
    )
    return {S: row for row, S in enumerate(subsets)}


def follows_the_paper(line, K, rows, present):
    """X_T is the XOR of packet T ∪ {k} of client k's file, over those k in U(T) that take part."""
    T = frozenset(line["T"])
    U = [k for k in range(K) if k not in T and T | {k} in rows]
    terms = {(packet["column"], packet["row"]) for packet in line["packets"]}
    return line["U"] == U and terms == {(k, rows[T | {k}]) for k in U if k in present}


def main(trace, library, *scheme):
    K, t, n = map(int, scheme or (0, 0, 0))
    rows = bounded_subsets(K, K - t, t + 1 - n) if t < K else {}
    lines = list(map(json.loads, Path(trace).read_text(encoding="utf-8").splitlines()))
    if not lines:
        sys.exit(f"{trace} is empty, so nothing was checked.")
    present = defaultdict(set)  # For each round, the clients that its X_T serve.
    for line in (line for line in lines if line["label"] is not None):
        present[line["round"]].update(packet["column"] for packet in line["packets"])
    for number, line in enumerate(lines, 1):
        if hashlib.sha256(recompute(line, library)).hexdigest() != line["sha256"]:
            sys.exit(f"Line {number} is not the XOR of its packets in {library}.")
        is_x_t = scheme and line["label"] is not None
        if is_x_t and not follows_the_paper(line, K, rows, present[line["round"]]):
            sys.exit(
                f"Line {number} is not an X_T of the scheme with K={K}, t={t}, n={n}. "
                "A trace is added to, so give each scheme a file of its own."
            )
    print(f"All {len(lines):,} lines match the library.")
    if scheme and not present:
        sys.exit("None of them is an X_T, so the paper's definition was not checked.")
    if scheme:
        coded = sum(line["label"] is not None for line in lines)
        full = len(present) * len({S - {k} for S in rows for k in S})
        print(f"{coded:,} are X_T as the paper defines them, of {full:,} that full rounds have.")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 6):
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except (OSError, ValueError, KeyError, OverflowError) as error:
        sys.exit(f"Can't check the trace: {error}")
