"""A battery that trades power for twelve hours, at a price that jumps between three levels."""

import exactgym
from exactgym import Problem, Stage, Start, variables

CAPACITY, POWER = 4.0, 1.5  # MWh, and MWh in an hour
RETENTION = 0.98  # the share of the charge that is left an hour later
WEAR = 4.0  # an hour's wear costs this times the square of its flow
PRICES = [20.0, 45.0, 90.0]  # per MWh, in each mode
TRANSITIONS = [[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.0, 0.5, 0.5]]

charge, flow = variables("charge", "flow")  # a positive flow buys
stored = charge + flow
hour = [
    Stage(
        cost=price * flow + WEAR * flow**2,
        subject_to=[abs(flow) <= POWER, stored >= 0, stored <= CAPACITY],
        next_state=RETENTION * stored,
    )
    for price in PRICES
]
battery = Problem.from_stages(
    [hour] * 12,
    states=charge,
    actions=flow,
    transitions=TRANSITIONS,
    final_cost=-30 * charge,  # what is left is worth 30 a MWh
    start=Start([1.0], mode=1),
)

if __name__ == "__main__":
    print(f"best expected profit: {-exactgym.solve(battery).value(0, 1, [1.0]):.2f}")
    for name in ("naive", "qp", "mlq"):
        result = exactgym.score(exactgym.baseline(name, battery), battery)
        print(f"{name} loses {result.regret:.2f}")
