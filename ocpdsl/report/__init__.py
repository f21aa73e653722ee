"""Everything that shows or stores a result. It reads `ocpdsl.records` and nothing else of the library."""
