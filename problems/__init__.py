"""Bundled specs. Each defines `problem` or `build(**settings)`."""
