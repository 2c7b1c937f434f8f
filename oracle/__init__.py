"""The problem type and its exact solvers. Nothing here knows of Gymnasium or of any model."""
