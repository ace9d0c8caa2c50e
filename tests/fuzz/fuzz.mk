# `make fuzz` gives each parser, and the loaded program, FUZZ_SECONDS of mutated input.

FUZZ_SECONDS ?= 30

.PHONY: fuzz

fuzz: .venv/dev
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz.run --seconds $(FUZZ_SECONDS) $(FUZZ_TARGETS)
