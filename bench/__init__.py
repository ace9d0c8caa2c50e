"""The benchmark. Each module with a `measure` function is one section of it."""
