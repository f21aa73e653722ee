"""From a compiled problem to a verified result: meshes, repairs, several starts, and diagnosis."""
