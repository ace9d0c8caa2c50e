# `make test-vm` runs tests on Debian's stock kernels, under QEMU's software emulation.

VM_ARCH := $(shell dpkg --print-architecture 2>/dev/null)
VM_QEMU := $(if $(filter arm64,$(VM_ARCH)),qemu-system-arm,qemu-system-x86)
VM_PACKAGES := $(VM_QEMU) bpftool busybox-static cpio kmod systemd ethtool frr iputils-ping netbase \
	procps tshark util-linux
VM_KERNEL ?= linux-image-$(VM_ARCH)
VM_NEWER_KERNEL ?= linux-image-6.12-$(VM_ARCH)
VM_BOOT := $(BIN)/python tests/vm/boot.py
VM_GUESTS := $(if $(VM_TESTS),guest-selected,guest-kernel guest-systemd guest-drivers guest-newer)
# Hashes, the trie and the routes' hierarchy come out the same on any kernel.
VM_SPARED := $(patsubst %,--ignore=tests/datapath/test_%.py,balance captures hierarchy prefix_table)

.PHONY: test-vm guest-selected guest-kernel guest-systemd guest-drivers guest-newer

# A guest has one thread. Each gets a core to itself, or systemd's limit on a start would be near.
test-vm: .venv/dev
	scripts/apt-install $(VM_PACKAGES)
	tests/vm/unpack-kernel $(VM_KERNEL) build/vm/$(VM_KERNEL)
	tests/vm/unpack-kernel $(VM_NEWER_KERNEL) build/vm/$(VM_NEWER_KERNEL)
	$(MAKE) --jobs $(shell nproc) --output-sync --keep-going $(VM_GUESTS)

guest-selected:
	$(VM_BOOT) build/vm/$(VM_KERNEL) $(VM_TESTS)

guest-kernel:
	$(VM_BOOT) build/vm/$(VM_KERNEL),nr_cpus=1 $(filter-out %systemd.py,$(wildcard tests/vm/test_*.py))

# The other word for one core gives its console another name.
guest-systemd:
	$(VM_BOOT) build/vm/$(VM_KERNEL),maxcpus=1 tests/vm/test_systemd.py

guest-drivers:
	$(VM_BOOT) build/vm/$(VM_KERNEL) tests/vm/drivers tests/datapath $(VM_SPARED)

# Only what differs between kernels. The same boot stands for a host without IPv6.
guest-newer:
	$(VM_BOOT) build/vm/$(VM_NEWER_KERNEL),ipv6.disable=1 \
		tests/vm/drivers tests/vm/ipv4_only tests/datapath/test_everything_on.py -k "not agree"
