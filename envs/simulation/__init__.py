"""Tasks, the compiled step, and the one loop that plays episodes."""
