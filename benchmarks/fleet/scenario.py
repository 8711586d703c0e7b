"""A fleet's sizes, and who watches what, where and when. Both sides get the same viewers."""

import random
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from itertools import accumulate, pairwise
from math import log
from pathlib import Path
from typing import Any, NamedTuple, Self

from benchmarks.lab import Lab
from benchmarks.library import MIB, Library
from benchmarks.player import Player

PORT = 7743
"""Where every box serves its viewers."""
_BUSY_SITES = 2
_VIEWERS_AT_32_SITES = [21, 14, 11, 10, 9, 8, 7, 7, 6, 6, *[5] * 3, *[4] * 4, *[3] * 5, *[2] * 6]
_VIEWERS_AT_32_SITES += [1] * 4
_SIGMA = 0.8
"""Of the log-normal distribution of the sites' sizes, which those 32 follow too."""
_PIECE_SIZES = 0.5, 1.5
"""The smallest and the largest piece of a stream, as fractions of the mean."""
_PLAYLIST_LINE_BYTES = 30
_LEAVES_BETWEEN = 0.1, 0.6
"""The fraction of its video that a viewer who leaves early has seen."""


def site_name(site: int) -> str:
    return f"site-{site}"


class Viewer(NamedTuple):
    site: int
    rank: int  # Of the video, from 0 for the most popular.
    start: float
    seconds: float  # How much of the video it plays.


@dataclass(frozen=True)
class Scenario:
    """`scripts/bench --fleet NAME=VALUE` sets any of these."""

    sites: int = 16
    viewers: int = 10  # At each site, on average.
    videos: int = 120
    video_mib: float = 12
    video_mbit: float = 1  # The rate of a video, in Mbit/s.
    disk: float = 0.25  # The fraction of the library that a site's disk holds.
    keep_mib: int = 1024  # Our --keep, and the size of nginx's slice cache.
    link_mbit: float = 36
    round_trip: float = 0.6
    start_seconds: float = 40  # Viewers start within this time.
    exponent: float = 1.0  # Of the Zipf distribution of demand.
    busy: float = 0  # If set, the fraction of all viewers who are at the first two sites.
    busy_disk: float = 1  # Those two have this many times the disk.
    unequal: int = 0  # With 1, the sites' sizes are log-normal.
    mixed: int = 0  # With 1, sites of over 10 viewers have twice the disk, and up to 4 half.
    distinct: int = 0  # With 1, no two viewers watch the same video.
    piece_seconds: float = 0  # If set, each video is an HLS stream with pieces this long.
    leaving: float = 0  # The fraction of the viewers who leave early.
    tiers: int = 1  # With 0 our side runs without --viewers and --keep.
    seed: int = 1

    def changed(self, setting: str) -> Self:
        """With one field set from text such as `sites=8`. Raises ValueError if that is wrong."""
        name, _, value = setting.replace("-", "_", 1).partition("=")
        kinds: dict[str, Any] = {
            field.name: int if field.type is int else float for field in fields(self)
        }
        if name not in kinds:
            raise ValueError(f"'{name}' is none of {', '.join(kinds)}")
        return replace(self, **{name: kinds[name](value)})

    @property
    def video_bytes(self) -> int:
        return int(self.video_mib * MIB)

    @property
    def bytes_per_second(self) -> int:
        return int(self.video_mbit * 1e6 / 8)

    @property
    def video_seconds(self) -> float:
        return self.video_bytes / self.bytes_per_second

    @property
    def link(self) -> str:
        return f"{self.link_mbit:g}M"

    @property
    def ranked_names(self) -> list[str]:
        """The videos, most popular first. A name says nothing about its rank."""
        ending = "/index.m3u8" if self.piece_seconds else ".mp4"
        names = [f"video-{number:03}{ending}" for number in range(self.videos)]
        return random.Random(0).sample(names, len(names))

    @property
    def sizes(self) -> dict[str, int]:
        if not self.piece_seconds:
            return dict.fromkeys(sorted(self.ranked_names), self.video_bytes)
        sizes: dict[str, int] = {}
        for name in sorted(self.ranked_names):
            pieces = self.pieces(name)
            sizes |= {name: _PLAYLIST_LINE_BYTES * len(pieces), **pieces}
        return sizes

    def pieces(self, playlist: str) -> dict[str, int]:
        """The sizes of a stream's pieces in order. They add up to the size of a video."""
        chance, count = random.Random(playlist), round(self.video_seconds / self.piece_seconds)
        ends = list(accumulate((chance.uniform(*_PIECE_SIZES) for _ in range(count)), initial=0.0))
        cuts = [round(self.video_bytes * end / ends[-1]) for end in ends]
        stem = playlist.removesuffix(".m3u8")
        return {f"{stem}{n}.ts": stop - start for n, (start, stop) in enumerate(pairwise(cuts))}

    @property
    def weights(self) -> list[float]:
        return [rank**-self.exponent for rank in range(1, self.videos + 1)]

    @property
    def is_listed(self) -> bool:
        """Whether the server gets a sites file, in place of --clients, --cache and --viewers."""
        return bool(self.unequal or self.mixed or self.busy_disk != 1)

    @property
    def site_viewers(self) -> list[int]:
        if not self.unequal:
            sites = self._sites_of_equal_fleet()
            return [sites.count(site) for site in range(self.sites)]
        if (self.sites, self.viewers) == (32, 5):
            return _VIEWERS_AT_32_SITES
        chance, mu = random.Random(0), log(self.viewers) - _SIGMA**2 / 2
        drawn = (max(1, round(chance.lognormvariate(mu, _SIGMA))) for _ in range(self.sites))
        return sorted(drawn, reverse=True)

    @property
    def site_disks(self) -> list[Fraction]:
        factors = [self.busy_disk] * _BUSY_SITES + [1] * (self.sites - _BUSY_SITES)
        if self.mixed:
            factors = [2 if x > 10 else 1 if x > 4 else 0.5 for x in self.site_viewers]
        return [Fraction(x * self.disk).limit_denominator(1000) for x in factors[: self.sites]]

    def write_sites(self, path: Path) -> Path:
        rows = enumerate(zip(self.site_viewers, self.site_disks, strict=True))
        text = "".join(f"{site_name(site)},{viewers},{disk}\n" for site, (viewers, disk) in rows)
        path.write_text(f"site,viewers,disk\n{text}")
        return path

    def write_popularity(self, path: Path) -> Path:
        rows = zip(self.ranked_names, self.weights, strict=True)
        path.write_text("name,count\n" + "".join(f"{n},{round(1e6 * w)}\n" for n, w in rows))
        return path

    def draw_viewers(self) -> list[Viewer]:
        sites = self._sites_of_equal_fleet()
        if self.unequal:
            sites = [site for site, count in enumerate(self.site_viewers) for _ in range(count)]
        chance, total = random.Random(self.seed), len(sites)
        ranks = chance.choices(range(self.videos), self.weights, k=total)
        if self.distinct:
            ranks = chance.sample(range(self.videos), total)
        starts = [chance.uniform(0, self.start_seconds) for _ in range(total)]
        seconds = [self.video_seconds] * total
        for number in chance.sample(range(total), round(self.leaving * total)):
            seconds[number] *= chance.uniform(*_LEAVES_BETWEEN)
        return list(map(Viewer, sites, ranks, starts, seconds))

    def _piece_names(self, name: str) -> list[str]:
        pieces = self.pieces(name) if self.piece_seconds else {}
        return [piece.rpartition("/")[2] for piece in pieces]

    def _sites_of_equal_fleet(self) -> list[int]:
        """Each viewer's site."""
        total = self.sites * self.viewers
        sites = [number % self.sites for number in range(total)]
        if at_busy_sites := round(self.busy * total):
            others = self.sites - _BUSY_SITES
            sites = [number % _BUSY_SITES for number in range(at_busy_sites)]
            sites += [_BUSY_SITES + number % others for number in range(total - at_busy_sites)]
        return sites

    def players(self, lab: Lab, library: Library) -> list[Player]:
        """One for each viewer. It runs on its site's box, so its bytes cross no counted link."""
        names = self.ranked_names
        return [
            Player(
                lab.clients[viewer.site],
                ("127.0.0.1", PORT),
                f"/files/{names[viewer.rank]}",
                library.folder / names[viewer.rank],
                self.bytes_per_second,
                [(0, viewer.seconds)],
                delay=viewer.start,
                plays_out=False,
                pieces=self._piece_names(names[viewer.rank]),
            )
            for viewer in self.draw_viewers()
        ]
