# Each target installs what it needs. Those that load BPF or make namespaces need root.

PYTHON ?= /usr/bin/python3
BIN := .venv/bin
WORKERS ?= 4
SOAK_SECONDS ?= 600

RUN_PACKAGES := python3-venv python3-bpfcc libatomic1 linux-libc-dev iproute2
TEST_PACKAGES := bird2 bpftool ethtool frr git gobgpd graphviz iperf3 iputils-ping iputils-tracepath \
	netbase nftables prometheus procps traceroute tshark util-linux
BENCH_PACKAGES := iperf3 nftables openvswitch-switch

.PHONY: demo test soak lint bench clean run-packages

demo: .venv/run
	$(BIN)/eldp demo

# Hundreds of daemons start, and without bytecode each would compile all of its Python first.
test: .venv/dev
	scripts/apt-install $(TEST_PACKAGES)
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder $(TESTS)

soak: .venv/dev
	ELDP_SOAK_SECONDS=$(SOAK_SECONDS) $(BIN)/pytest --timeout=0 -s --show-capture=no tests/netns/test_soak.py

lint: .venv/dev
	scripts/apt-install clang-format
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	clang-format --dry-run -Werror bpf/*.[ch] bench/*.c

bench: .venv/dev
	scripts/apt-install $(BENCH_PACKAGES)
	$(BIN)/python -m bench --json build/bench.json $(SECTIONS)

clean:
	rm -rf .venv build dist

run-packages:
	@scripts/apt-install $(RUN_PACKAGES)

.venv/run: pyproject.toml | run-packages
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev: .venv/run
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

include $(wildcard deploy/*.mk tests/*/*.mk)
