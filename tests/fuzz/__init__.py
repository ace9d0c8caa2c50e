"""Coverage-guided fuzzing of the parsers, and random frames for the loaded program."""

from pathlib import Path

FINDINGS = Path(__file__).with_name("findings")
"""A folder for each target, of inputs that once broke it."""
