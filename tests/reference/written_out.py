"""Random models, each written twice: with noise and maxima, and by hand without either.

By hand, the noise seen before a decision is the mode, each maximum is an action with lower bounds,
and the final cost and constraints are one more stage.
"""

import itertools

import numpy as np

from exactgym import Noise, Outcome, Problem, Stage, Start, maximum, variables, vector

_HELPERS = 8


class RandomModel:
    """Two states and two actions. Each use of noise and of a maximum is there or not by chance."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.stages, self.modes = int(rng.integers(1, 4)), int(rng.integers(1, 3))
        self.on = rng.random(12) < 0.4
        self.A, self.B = 0.6 * rng.normal(size=(2, 2, 2))
        self.c = rng.normal(size=(self.modes, 6))
        self.discount = float(rng.choice([1, 0.8]))
        self.chain = rng.dirichlet(np.ones(self.modes), self.modes)
        self.first_mode, self.first_state = self.chain[0], rng.normal(size=2)
        self.before = rng.normal(size=(self.stages, 2, 2))
        self.after = 0.5 * rng.normal(size=2)
        self.before_chances, self.after_chances = rng.dirichlet([3, 3], 2)

    def step(self, mode, x, u, w, e, largest):
        """The cost, constraints and next state, given w before the decision and e after it."""
        on, c = self.on.astype(float), self.c[mode]
        y = [x[0] + on[0] * w[0], x[1]]
        cost = 0.3 * (y[0] ** 2 + y[1] ** 2) + u[0] ** 2 + u[1] ** 2 + c[0] * u[0] + c[1] * y[1]
        cost += on[1] * w[1] * u[1] + on[2] * (u[0] - w[1]) ** 2 + on[3] * (u[1] + e) ** 2
        if on[4]:
            cost += 2 * largest(u[0] - y[0], y[0] - u[0])
        if on[5]:
            cost += largest(0, c[2] + u[1] + on[6] * e, c[3] * y[1] - on[7] * w[0])
        if on[8]:
            cost += 3 * largest(0, y[1] + u[1] + c[4]) ** 2
        limits = [u[0] <= 0.2 + on[9] * w[1] + on[10] * e, u[0] + u[1] >= c[5]]
        moved = [self.A[i] @ y + self.B[i] @ list(u) for i in range(2)]
        return cost, limits, [moved[0] + u[1] + e, moved[1] * (1 + on[11] * e)]

    def ending(self, x, largest):
        return x[0] ** 2 + 2 * largest(x[1], 1 - x[0]), [x[0] + 0.01 * x[1] >= -0.5]

    def natural(self):
        x, u = vector("x", 2), vector("u", 2)
        e = Noise("e", self.after, self.after_chances, seen="after")

        def stage(t, mode):
            w = Noise("w", self.before[t], self.before_chances, seen="before")
            cost, limits, moved = self.step(mode, x, u, w, e, maximum)
            return Stage(cost=cost, subject_to=limits, next_state=moved)

        final_cost, final_constraints = self.ending(x, maximum)
        return Problem.from_stages(
            [[stage(t, mode) for mode in range(self.modes)] for t in range(self.stages)],
            states=x,
            actions=u,
            transitions=self.chain,
            final_cost=final_cost,
            final_constraints=final_constraints,
            discount=self.discount,
            start=Start(self.first_state, self.first_mode),
        )

    def by_hand(self):
        x, u = variables("x0", "x1"), variables("u0", "u1")
        helpers = variables(*(f"h{i}" for i in range(_HELPERS)))

        def stage(t, mode, level):
            free, rows, cost, outcomes = list(helpers), [], 0, []

            def largest(*pieces):
                helper = free.pop()
                rows.extend(helper >= piece for piece in pieces)
                return helper

            if t == self.stages:
                (cost, limits), outcomes = self.ending(x, largest), None
                rows += [*limits, u[0] == 0, u[1] == 0]
            else:
                for chance, e in zip(self.after_chances, self.after, strict=True):
                    own, limits, moved = self.step(mode, x, u, self.before[t, level], e, largest)
                    cost, rows = cost + chance * own, rows + limits
                    outcomes.append(Outcome(chance, moved))
            rows += [helper == 0 for helper in free]
            return Stage(cost=self.discount**t * cost, subject_to=rows, outcomes=outcomes)

        cases = list(itertools.product(range(self.modes), range(2)))
        return Problem.from_stages(
            [[stage(t, *case) for case in cases] for t in range(self.stages + 1)],
            states=x,
            actions=[*u, *helpers],
            transitions=np.kron(self.chain, [self.before_chances] * 2),
            start=Start(self.first_state, np.kron(self.first_mode, self.before_chances)),
        )
