"""Substitution through a tree of fronts, for a strip of right-hand sides at once.

`x` holds the strip of each unknown in turn. `gmrfscale.kernels.frontal` describes the panels.
"""

import numpy as np

from gmrfscale.kernels.frontal import Tree
from gmrfscale.kernels.jit import loop_kernel
from gmrfscale.kernels.strips import STRIP, get, plus, put, zero


@loop_kernel
def forward(tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray) -> None:
    fronts, links = tree.fronts, tree.links
    for front in range(len(fronts) - 1, 0, -1):
        start, s = fronts[front, 0], fronts[front, 1] - fronts[front, 0]
        m, at = s + links[front, 1], panel_at[front]
        for i in range(m):
            own = start + i if i < s else np.int64(tree.border[np.uint64(links[front, 0] + i - s)])
            total = get(x, own * STRIP)
            for j in range(min(i, s)):
                total = plus(total, -panels[np.uint64(at + j * m + i)], get(x, (start + j) * STRIP))
            if i < s:
                total = plus(zero(x), 1 / panels[np.uint64(at + i * m + i)], total)
            put(x, own * STRIP, total)


@loop_kernel
def back(tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray) -> None:
    fronts, links = tree.fronts, tree.links
    for front in range(1, len(fronts)):
        start, s, b = fronts[front, 0], fronts[front, 1] - fronts[front, 0], links[front, 1]
        for j in range(s - 1, -1, -1):
            at, total = panel_at[front] + j * (s + b), get(x, (start + j) * STRIP)
            for i in range(b):
                other = np.int64(tree.border[np.uint64(links[front, 0] + i)])
                total = plus(total, -panels[np.uint64(at + s + i)], get(x, other * STRIP))
            for i in range(s - 1, j, -1):
                total = plus(total, -panels[np.uint64(at + i)], get(x, (start + i) * STRIP))
            put(x, (start + j) * STRIP, plus(zero(x), 1 / panels[np.uint64(at + j)], total))
