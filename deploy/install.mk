# `make install` and `make uninstall`. Neither touches a configuration in /etc/eldp.

PREFIX ?= /usr/local
root = $(DESTDIR)$(PREFIX)
unit = $(root)/lib/systemd/system/eldp.service
bash_completion = $(root)/share/bash-completion/completions/eldp
fish_completion = $(root)/share/fish/vendor_completions.d/eldp.fish
zsh_completion = $(root)/share/zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)/_eldp
man_page = $(root)/share/man/man1/eldp.1.gz
under_systemd = [ -z "$(DESTDIR)" ] && [ -d /run/systemd/system ]

.PHONY: install uninstall

# The old library goes only once the new one is whole, so a failed download breaks nothing.
install: | $(if $(DESTDIR),,run-packages)
	set -e; umask 022; tools=$$(mktemp -d); trap 'rm -rf "$$tools"' EXIT; \
	$(PYTHON) -m venv "$$tools"; \
	"$$tools/bin/pip" install --quiet --no-compile --target "$$tools/eldp" .; \
	rm -rf "$$tools/eldp/bin" "$$tools"/eldp/eldp-*.dist-info/direct_url.json "$(root)/lib/eldp"; \
	mkdir -p "$(root)/lib"; mv "$$tools/eldp" "$(root)/lib/eldp"
	[ -n "$(DESTDIR)" ] || { umask 022; $(PYTHON) -m compileall -q "$(root)/lib/eldp"; }
	install -d "$(DESTDIR)/etc/eldp"
	sed 's|/usr/bin/python3|$(PYTHON)|' deploy/eldp.sh | install -D /dev/stdin "$(root)/bin/eldp"
	sed 's|/usr/local/|$(PREFIX)/|' deploy/systemd/eldp.service | install -Dm644 /dev/stdin "$(unit)"
	$(call install_completion,bash)
	$(call install_completion,fish)
	$(call install_completion,zsh)
	page=$$(PYTHONPATH="$(root)/lib/eldp" $(PYTHON) -BPm eldp.cli.manpage) && \
		printf '%s\n' "$$page" | gzip -9n | install -Dm644 /dev/stdin "$(man_page)"
	install -Dm644 -t "$(root)/share/eldp" deploy/prometheus/alerts.yml deploy/grafana/dashboard.json
	install -Dm644 -t "$(root)/share/doc/eldp" README.md
	install -Dm644 -t "$(root)/share/doc/eldp/docs" docs/*.md
	cp -r --no-preserve=all examples "$(root)/share/doc/eldp"
	chmod -R a+rX "$(root)/share/doc/eldp"
	if $(under_systemd); then systemctl daemon-reload; fi

install_completion = script=$$(PYTHONDONTWRITEBYTECODE=1 "$(root)/bin/eldp" completion $1) && \
	printf '%s\n' "$$script" | install -Dm644 /dev/stdin "$($1_completion)"

# Forwarding would outlive the only command that can end it, so it is ended first.
uninstall:
	if $(under_systemd) && [ -e "$(unit)" ]; then systemctl disable --now eldp.service; fi
	if [ -z "$(DESTDIR)" ] && [ -d /run/eldp ] && [ -x "$(root)/bin/eldp" ]; then \
		"$(root)/bin/eldp" --state-dir /run/eldp detach; fi
	rm -f "$(root)/bin/eldp" "$(unit)" "$(man_page)"
	rm -f "$(bash_completion)" "$(fish_completion)" "$(zsh_completion)"
	rm -rf "$(root)/lib/eldp" "$(root)/share/eldp" "$(root)/share/doc/eldp"
	[ ! -d "$(DESTDIR)/etc/eldp" ] || rmdir --ignore-fail-on-non-empty "$(DESTDIR)/etc/eldp"
	if $(under_systemd); then systemctl daemon-reload; fi
