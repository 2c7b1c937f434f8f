"""The large problems that `make speed` times, and their optima where another method knows them."""

from exactgym.experiments.speed.problems import battery, books, cascade, echelons, market, masses

__all__ = ["OPTIMA", "battery", "books", "cascade", "echelons", "market", "masses"]

OPTIMA = {
    # By merging sorted slopes on a lattice of the charge that holds every bound.
    (battery, (24, 5, 4.0)): -215.597572,
    (battery, (96, 10, 0.0)): -299.157172,
    (battery, (96, 10, 4.0)): -255.812697,
    # By the scenario tree with the wetness as modes, and by a bound from tangent planes.
    (cascade, (12, (0.6, 1.4))): 19_983.2318,
}
