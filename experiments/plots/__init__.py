"""The plots that `exactgym.plot` offers."""
