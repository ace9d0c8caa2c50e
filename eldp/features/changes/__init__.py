"""A line in the log for each change that an operator would ask about."""
