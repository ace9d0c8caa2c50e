# `make deb`: what `make install` lays out, as a package in dist/.

DIST ?= dist
DEB_MAINTAINER ?= eldp <root@localhost>
version = $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' eldp/__init__.py)

.PHONY: deb

deb: | run-packages
	set -e; umask 022; tree=$$(mktemp -d); trap 'rm -rf "$$tree"' EXIT; chmod 755 "$$tree"; \
	$(MAKE) --no-print-directory install DESTDIR="$$tree" PREFIX=/usr PYTHON=/usr/bin/python3; \
	if find "$$tree" -name '*.so' | grep .; then echo "not for Architecture: all" >&2; exit 1; fi; \
	install -D -t "$$tree/DEBIAN" deploy/debian/postinst deploy/debian/prerm deploy/debian/postrm; \
	(cd "$$tree" && find usr -type f -exec md5sum {} + >DEBIAN/md5sums); \
	sed -e 's|@VERSION@|$(version)|; s|@MAINTAINER@|$(DEB_MAINTAINER)|' \
		-e "s|@SIZE@|$$(du -sk "$$tree/usr" | cut -f1)|" deploy/debian/control >"$$tree/DEBIAN/control"; \
	mkdir -p "$(DIST)"; dpkg-deb --root-owner-group -Zgzip --build "$$tree" "$(DIST)"
