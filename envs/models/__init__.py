"""One file for each model. Its class holds the parameters and builds the `Problem`."""
