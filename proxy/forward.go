package proxy

import (
	"net/http"
	"net/netip"
	"strings"

	"mproxy/internal/httpcache"
)

// originHeader returns the fields to send on. Those with which a stranger could
// steer the origin's answer to everyone are dropped.
func (p *Proxy) originHeader(r *request) http.Header {
	h := http.Header{}
	for name, value := range r.header.All() {
		h[string(name)] = append(h[string(name)], string(value))
	}
	httpcache.StripHopByHop(h)
	for _, name := range [...]string{"Host", "Content-Length", "Expect"} {
		delete(h, name)
	}
	if !isTrusted(p.opts.TrustedProxies, r.peer) {
		for _, name := range [...]string{
			"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", "X-Forwarded-Prefix",
			"X-Forwarded-Scheme", "Forwarded", "X-Real-Ip", "X-Original-Url", "X-Rewrite-Url", "X-Http-Method-Override",
		} {
			delete(h, name)
		}
	}
	if r.peer.IsValid() {
		appendMember(h, "X-Forwarded-For", r.peer.String())
	}
	appendMember(h, "Via", p.via)
	delete(h, assistRequest)
	if delete(h, assistEnabled); p.prefetcher != nil {
		h.Set(assistEnabled, "1")
		h.Set(assistRequest, "0")
		if r.purpose == toPrefetch {
			h.Set(assistRequest, "1")
		}
	}
	return h
}

// viewerAddress walks X-Forwarded-For from the right while each hop is trusted.
func (r *request) viewerAddress(trusted []netip.Prefix) netip.Addr {
	address := r.peer
	if !r.forwarded {
		return address
	}
	hops := strings.Split(r.get("X-Forwarded-For"), ",")
	for i := len(hops) - 1; i >= 0 && isTrusted(trusted, address); i-- {
		hop := strings.TrimSpace(hops[i])
		next, err := netip.ParseAddr(hop)
		if err != nil {
			withPort, err := netip.ParseAddrPort(hop)
			if err != nil {
				break
			}
			next = withPort.Addr()
		}
		address = next.Unmap().WithZone("")
	}
	return address
}

func isTrusted(trusted []netip.Prefix, address netip.Addr) bool {
	for _, prefix := range trusted {
		if prefix.Contains(address) {
			return true
		}
	}
	return false
}
