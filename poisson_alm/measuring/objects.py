"""One number for the rows that a spot has in neighbouring planes of a z-stack."""

import math
from dataclasses import dataclass, field, replace

from scipy.spatial import KDTree

from .rows import Row

_LEAST_REACH = 2.0  # pixels


@dataclass
class ObjectNumbers:
    """Sees each plane's rows in turn. `axis` is the depth among the planes' indices, or None."""

    axis: int | None
    count: int = 0
    recent: dict[tuple[int, ...], list[Row]] = field(default_factory=dict)

    def __call__(self, rows: list[Row]) -> list[Row]:
        """A spot continues the nearest one in its square, in one of the two planes before."""
        spots = [row for row in rows if row.kind == "spot"]
        if self.axis is None or not spots:
            return rows
        plane = rows[0].plane
        depth, lane = plane[self.axis], (*plane[: self.axis], *plane[self.axis + 1 :])
        before = [row for row in self.recent.get(lane, ()) if row.plane[self.axis] >= depth - 2]
        pairs = []
        if before:
            distances, nearest = KDTree([(r.y, r.x) for r in before]).query(
                [(r.y, r.x) for r in spots]
            )
            pairs = sorted(
                zip(distances.tolist(), range(len(spots)), nearest.tolist(), strict=True)
            )
        numbers: dict[int, int | None] = {}
        continued = set()
        for distance, own, other in pairs:
            reach = max(_LEAST_REACH, math.sqrt(spots[own].size * before[other].size) / 2)
            if distance <= reach and other not in continued:
                numbers[spots[own].label] = before[other].object
                continued.add(other)
        for row in spots:
            if row.label not in numbers:
                numbers[row.label] = self.count = self.count + 1
        rows = [replace(row, object=numbers.get(row.label)) for row in rows]
        waiting = [row for place, row in enumerate(before) if place not in continued]
        self.recent[lane] = waiting + [row for row in rows if row.object]
        return rows
