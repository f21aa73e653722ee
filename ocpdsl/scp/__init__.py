"""Sequential convex programming, and the paper's prox-linear iteration."""
