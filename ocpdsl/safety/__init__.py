"""What the solvers need to keep a plan safe: gains, covariances, worst instants and cuts."""
