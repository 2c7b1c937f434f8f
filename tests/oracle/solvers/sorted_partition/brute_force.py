"""Global optima that need no convexity and share no code with the oracle."""

import itertools

import numpy as np


def face_value(problem, stage, mode, x):
    """The least cost over a small scenario tree with bounded actions, or `inf`.

    A quadratic on a polytope is least at the only stationary point of some face, so all are tried.
    """
    cost, rows = _tree_program(problem, stage, mode, x)
    count = len(cost) - 1
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    planes = rows[np.abs(rows[:, :-1]).max(axis=1) > 1e-12]
    planes = planes * np.sign(planes @ np.sqrt(np.arange(2, count + 3)))[:, None]
    planes = planes[np.unique(planes.round(12), axis=0, return_index=True)[1]]
    level = cost / (np.abs(cost[:-1]).max() or 1.0)
    best = np.inf
    for size in range(min(count, len(planes)) + 1):
        faces = planes[np.array([*itertools.combinations(range(len(planes)), size)], dtype=int)]
        systems = np.zeros((len(faces), count + size, count + size))
        systems[:, :count, :count] = level[:-1, :-1]
        systems[:, count:, :count] = faces[..., :-1]
        systems[:, :count, count:] = faces[..., :-1].swapaxes(1, 2)
        sides = -np.hstack([np.tile(level[:-1, -1], (len(faces), 1)), faces[..., -1]])
        regular = np.linalg.det(systems) != 0
        points = np.linalg.solve(systems[regular], sides[regular, :, None])[:, :count, 0]
        points = np.column_stack([points, np.ones(len(points))])
        points = points[(points @ rows.T <= 1e-11).all(axis=1)]
        best = min(best, np.einsum("ni,ij,nj->n", points, cost, points).min(initial=np.inf))
    return best


def _tree_program(problem, stage, mode, x):
    """The expected cost and the rows <= 0, over (one action for each node, 1)."""

    def nodes(stage, mode):
        if stage + 1 == problem.n_stages:
            return 1
        live = problem.next_modes[stage, mode, problem.probabilities[stage, mode] > 0]
        return 1 + sum(nodes(stage + 1, following) for following in live)

    basis = np.eye(nodes(stage, mode) + 1)
    actions, cost, rows = iter(basis), np.zeros_like(basis), []
    basis[:-1] *= np.abs(x).max() or 1.0

    def visit(stage, mode, chance, to_x):
        z = np.vstack([to_x, next(actions), basis[-1]])
        cost[:] += chance * z.T @ problem.costs[stage, mode] @ z
        equalities = problem.equalities[stage, mode]
        own = np.vstack([problem.inequalities[stage, mode], equalities, -equalities])
        rows.extend(np.where(np.abs(own @ z) > 1e-13 * np.abs(own) @ np.abs(z), own @ z, 0))
        if stage + 1 < problem.n_stages:
            for branch in np.flatnonzero(problem.probabilities[stage, mode]):
                place = stage, mode, branch
                onward = chance * problem.probabilities[place], problem.dynamics[place] @ z
                visit(stage + 1, problem.next_modes[place], *onward)

    visit(stage, mode, 1.0, np.outer(x, basis[-1]))
    return cost, np.array(rows)


def grid_book_values(depths, transitions, decay, points):
    """The spreads s of a grid, and an order book's values [mode, s] from the states (1 − s, s).

    Values are homogeneous of degree two, so that line holds them all. Every order that leads from
    one point of the grid to the ray through another is tried.
    """
    s = np.linspace(0, 1, points)
    x, depths = 1 - s, np.asarray(depths)[:, None]
    values = x * (s + x / (2 * depths))
    for chain in transitions[::-1]:
        size = x + decay * s
        waiting = [size**2 * np.interp(decay * s / size, s, row) for row in chain @ values]
        for mode, (depth, later) in enumerate(zip(depths, waiting, strict=True)):
            kept = s + x / depth  # An order leaves this sum as it is.
            scale = kept[:, None] / kept
            order = x[:, None] - scale * x
            costs = order * (s[:, None] + order / (2 * depth)) + scale**2 * later
            values[mode] = np.where(s >= s[:, None], costs, np.inf).min(axis=1)
    return s, values
