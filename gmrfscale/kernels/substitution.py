"""Substitution through a tree of fronts, for a strip of right-hand sides at once.

`x` holds a strip for each unknown, `stride` apart. `gmrfscale.kernels.frontal` has the panels.
"""

import numpy as np

from gmrfscale.kernels.blocks import ROWS
from gmrfscale.kernels.dissection import FIRST, OWN, SIZE, START, WIDTH, Tree
from gmrfscale.kernels.frontal import entry_at
from gmrfscale.kernels.jit import loop_kernel
from gmrfscale.kernels.strips import get, plus, put, zero


@loop_kernel
def forward(
    tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray, stride: int
) -> None:
    for number in range(len(tree.fronts) - 1, 0, -1):
        front, panel = tree.fronts[number], panels[panel_at[number] :]
        start, s, width = front[START], front[OWN], front[WIDTH]
        for i in range(s + front[SIZE]):
            own = start + i if i < s else np.int64(tree.border[np.uint64(front[FIRST] + i - s)])
            total, row = (
                get(x, own * stride),
                panel[entry_at(i if i < s else width + i - s, 0, width) :],
            )
            for j in range(min(i, s)):
                total = plus(total, -row[np.uint64(j * ROWS)], get(x, (start + j) * stride))
            if i < s:
                total = plus(zero(x), 1 / row[np.uint64(i * ROWS)], total)
            put(x, own * stride, total)


@loop_kernel
def back(tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray, stride: int) -> None:
    for number in range(1, len(tree.fronts)):
        front, panel = tree.fronts[number], panels[panel_at[number] :]
        start, s, width = front[START], front[OWN], front[WIDTH]
        for i in range(s + front[SIZE] - 1, -1, -1):
            own = start + i if i < s else np.int64(tree.border[np.uint64(front[FIRST] + i - s)])
            value, row = (
                get(x, own * stride),
                panel[entry_at(i if i < s else width + i - s, 0, width) :],
            )
            if i < s:
                value = plus(zero(x), 1 / row[np.uint64(i * ROWS)], value)
                put(x, own * stride, value)
            for j in range(min(i, s)):
                at = (start + j) * stride
                put(x, at, plus(get(x, at), -row[np.uint64(j * ROWS)], value))
