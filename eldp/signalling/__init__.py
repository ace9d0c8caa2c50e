"""The protocols that carry labels and entropy label capability."""
