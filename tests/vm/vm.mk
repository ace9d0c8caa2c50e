# `make test-vm` runs tests on Debian's stock kernel, under QEMU's software emulation.

VM_ARCH := $(shell dpkg --print-architecture 2>/dev/null)
VM_QEMU := $(if $(filter arm64,$(VM_ARCH)),qemu-system-arm,qemu-system-x86)
VM_PACKAGES := $(VM_QEMU) busybox-static cpio kmod systemd ethtool frr iputils-ping procps \
	tshark util-linux
VM_KERNEL ?= linux-image-$(VM_ARCH)
VM_TESTS ?= tests/vm tests/datapath

.PHONY: test-vm

# A compilation is slow under emulation. The run on the host leaves the programs in build/compiled.
test-vm: .venv/dev
	scripts/apt-install $(VM_PACKAGES)
	tests/vm/unpack-kernel $(VM_KERNEL) build/vm/$(VM_KERNEL)
	ELDP_TEST_EXAMPLES=1 $(BIN)/pytest -n $(WORKERS) --dist loadfile -q --no-summary tests/datapath
	$(BIN)/python tests/vm/boot.py build/vm/$(VM_KERNEL) \
		-n 2 --dist loadfile --no-loadscope-reorder $(VM_TESTS)
