# make dist builds a static binary, a tarball and a .deb in dist/.
VERSION ?= 0.$(shell git rev-list --count HEAD 2>/dev/null || echo 0)
ARCH    ?= $(shell go env GOARCH)
DIST    ?= dist

name := mproxy_$(VERSION)_linux_$(ARCH)
root := $(DIST)/deb

.PHONY: dist clean

dist:
	rm -rf $(root) $(DIST)/$(name)
	CGO_ENABLED=0 GOOS=linux GOARCH=$(ARCH) go build -trimpath -ldflags "-s -w -X main.release=$(VERSION)" -o $(DIST)/mproxy ./cmd/mproxy

	mkdir $(DIST)/$(name)
	cp -r $(DIST)/mproxy README.md docs configs packaging/mproxy.service $(DIST)/$(name)
	tar -C $(DIST) --owner=0 --group=0 -czf $(DIST)/$(name).tar.gz $(name)

	install -D -m 0755 $(DIST)/mproxy $(root)/usr/bin/mproxy
	install -D -m 0644 packaging/mproxy.service $(root)/lib/systemd/system/mproxy.service
	install -D -m 0644 packaging/mproxy.yaml $(root)/etc/mproxy/mproxy.yaml
	install -D -m 0644 packaging/logrotate $(root)/etc/logrotate.d/mproxy
	install -d $(root)/DEBIAN $(root)/usr/share/doc/mproxy
	cp -r README.md docs configs $(root)/usr/share/doc/mproxy
	install -m 0755 packaging/postinst packaging/prerm $(root)/DEBIAN
	sed 's/@VERSION@/$(VERSION)/; s/@ARCH@/$(ARCH)/' packaging/control > $(root)/DEBIAN/control
	printf '%s\n' /etc/mproxy/mproxy.yaml /etc/logrotate.d/mproxy > $(root)/DEBIAN/conffiles
	dpkg-deb --root-owner-group -Zgzip --build $(root) $(DIST)/mproxy_$(VERSION)_$(ARCH).deb
	rm -rf $(root) $(DIST)/$(name)

clean:
	rm -rf $(DIST)
