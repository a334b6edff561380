"""Going through boxes in order, and keeping those whose flux the kept ones do not account for."""

import numpy as np

from .._kernels import kernel

_CELL = 32


def unexplained_boxes(
    boxes: np.ndarray, needs: np.ndarray, claims: np.ndarray, holds: np.ndarray
) -> np.ndarray:
    """Greedy suppression: keep a box unless the claims of the accepted boxes explain its flux.

    `boxes` and `claims` have a row of top, left, bottom and right for each; `needs` is positive.
    """
    cells = (claims[:, 2:] - 1) // _CELL - claims[:, :2] // _CELL + 1
    side = max(boxes.max(initial=0), claims.max(initial=0)) // _CELL + 1
    newest, links = np.full((side, side), -1), np.empty((cells.prod(axis=1).sum(), 2), np.int64)
    return _keep(boxes, needs, claims, holds, newest, links)


@kernel
def _keep(
    boxes: np.ndarray,
    needs: np.ndarray,
    claims: np.ndarray,
    holds: np.ndarray,
    newest: np.ndarray,
    links: np.ndarray,
) -> np.ndarray:
    """Each cell of a coarse grid lists its claims: `links` holds (claim, the link before it)."""
    kept, used = np.zeros(len(boxes), np.bool_), 0
    for row in range(len(boxes)):
        if _is_explained(boxes[row], needs[row], claims, holds, newest, links):
            continue
        kept[row] = True
        top, left, bottom, right = claims[row]
        for y in range(top // _CELL, (bottom - 1) // _CELL + 1):
            for x in range(left // _CELL, (right - 1) // _CELL + 1):
                links[used, 0], links[used, 1] = row, newest[y, x]
                newest[y, x] = used
                used += 1
    return kept


@kernel
def _is_explained(
    box: np.ndarray,
    need: float,
    claims: np.ndarray,
    holds: np.ndarray,
    newest: np.ndarray,
    links: np.ndarray,
) -> bool:
    total = 0.0
    for y in range(box[0] // _CELL, (box[2] - 1) // _CELL + 1):
        for x in range(box[1] // _CELL, (box[3] - 1) // _CELL + 1):
            link = newest[y, x]
            while link >= 0:
                other, link = links[link, 0], links[link, 1]
                top, left = max(box[0], claims[other, 0]), max(box[1], claims[other, 1])
                bottom, right = min(box[2], claims[other, 2]), min(box[3], claims[other, 3])
                # An overlap counts once: in the cell that has its first corner.
                if top < bottom and left < right and top // _CELL == y and left // _CELL == x:
                    total += holds[other]
                    if total >= need:
                        return True
    return False
