"""The origin and size of each quantity, and the tolerances that follow."""
