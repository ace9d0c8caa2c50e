"""The errors that reach a user as a message and an exit status, never as a traceback."""


class EldpError(Exception):
    """Something failed. The message says what, and what to do about it."""

    exit_status = 1


class ConfigError(EldpError):
    """A file or an argument is wrong."""

    exit_status = 2


class CapacityError(EldpError):
    """A table is full."""
