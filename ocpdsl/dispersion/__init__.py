"""The linearised closed loop about a plan: gains and covariances."""
