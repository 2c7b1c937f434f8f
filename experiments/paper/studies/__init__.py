"""One module for each table, figure or example. `study.Study` says what it provides."""
