# `make test-vm` runs tests on Debian's stock kernels, under QEMU's software emulation.

VM_ARCH := $(shell dpkg --print-architecture 2>/dev/null)
VM_QEMU := $(if $(filter arm64,$(VM_ARCH)),qemu-system-arm,qemu-system-x86)
VM_PACKAGES := $(VM_QEMU) busybox-static cpio kmod systemd ethtool frr iputils-ping procps \
	tshark util-linux
VM_KERNEL ?= linux-image-$(VM_ARCH)
VM_NEWER_KERNEL ?= linux-image-6.12-$(VM_ARCH)
VM_BOOT := $(BIN)/python tests/vm/boot.py
VM_GUESTS := $(if $(VM_TESTS),guest-main,guest-main guest-newer)
# Hashes, the trie and the routes' hierarchy come out the same on any kernel.
VM_SPARED := $(patsubst %,tests/datapath/test_%.py,balance captures hierarchy prefix_table)
VM_TESTS ?= tests/vm tests/datapath $(addprefix --ignore=,tests/vm/ipv4_only $(VM_SPARED))

.PHONY: test-vm guest-main guest-newer

test-vm: .venv/dev
	scripts/apt-install $(VM_PACKAGES)
	tests/vm/unpack-kernel $(VM_KERNEL) build/vm/$(VM_KERNEL)
	tests/vm/unpack-kernel $(VM_NEWER_KERNEL) build/vm/$(VM_NEWER_KERNEL)
	$(MAKE) --jobs 2 --output-sync --keep-going $(VM_GUESTS)

guest-main:
	$(VM_BOOT) build/vm/$(VM_KERNEL) -n 2 --dist loadfile --no-loadscope-reorder $(VM_TESTS)

# Only what differs between kernels. The same boot stands for a host without IPv6.
guest-newer:
	$(VM_BOOT) build/vm/$(VM_NEWER_KERNEL),ipv6.disable=1 \
		tests/vm/drivers tests/vm/ipv4_only tests/datapath/test_everything_on.py
