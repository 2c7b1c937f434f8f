"""Two shops share one van for three days, at a price that changes, against uncertain demand."""

import exactgym
from exactgym import Noise, Problem, Stage, maximum, vector

SALES = [[2, 4], [3, 1], [6, 4], [3, 1]]  # a row for each day on record

stock, order = vector("stock", 2), vector("order", 2)
price = Noise("price", [1.0, 1.5], probabilities=[0.75, 0.25], seen="before")
demand = Noise("demand", SALES, seen="after")
left = stock + order - demand  # below zero, customers are waiting
day = Stage(
    cost=price * order.sum() + maximum(0, left) @ [0.25, 0.5] + 4 * maximum(0, -left).sum(),
    subject_to=[order >= 0, order.sum() <= 9],
    next_state=left,
)
shops = Problem.from_stages(
    [day] * 3,
    states=stock,
    actions=order,
    discount=0.99,
    final_constraints=[stock >= -3],
    start=[2, 2],
)

if __name__ == "__main__":
    for name in ("oracle", "qp", "mpc"):
        result = exactgym.score(exactgym.baseline(name, shops), shops)
        print(f"{name} costs {result.optimal_cost + result.regret:.2f}")
