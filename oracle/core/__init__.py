"""What every kind of problem shares: the protocols, sampling, stored files and the cache."""
