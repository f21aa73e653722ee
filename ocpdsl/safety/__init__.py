"""The worst instants of each condition, and the cuts at them."""
