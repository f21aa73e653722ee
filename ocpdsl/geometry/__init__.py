"""Distances, projections and bounds for sets."""
