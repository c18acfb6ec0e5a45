package upstream

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/rawheader"
)

// Trusted lists the peers whose forwarding headers, such as X-Forwarded-For, are believed.
type Trusted []netip.Prefix

// Has reports whether an address is trusted.
func (t Trusted) Has(address netip.Addr) bool {
	return slices.ContainsFunc(t, func(prefix netip.Prefix) bool { return prefix.Contains(address) })
}

// Forward returns the fields to send to the origin. If the peer is not trusted, it drops the fields with which
// that peer could influence a response that is then served to everyone.
func (t Trusted) Forward(header rawheader.Header, peer netip.Addr, via string) http.Header {
	h := header.HTTP()
	httpcache.StripHopByHop(h)
	for _, name := range [...]string{"Host", "Content-Length", "Expect"} {
		delete(h, name)
	}
	if !t.Has(peer) {
		for _, name := range [...]string{
			"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", "X-Forwarded-Prefix",
			"X-Forwarded-Scheme", "Forwarded", "X-Real-Ip", "X-Original-Url", "X-Rewrite-Url", "X-Http-Method-Override",
		} {
			delete(h, name)
		}
	}
	if peer.IsValid() {
		httpcache.AppendMember(h, "X-Forwarded-For", peer.String())
	}
	httpcache.AppendMember(h, "Via", via)
	return h
}

// Viewer returns the viewer's address. It walks X-Forwarded-For from the right for as long as each hop is trusted.
func (t Trusted) Viewer(peer netip.Addr, forwardedFor string) netip.Addr {
	address, hops := peer, strings.Split(forwardedFor, ",")
	for i := len(hops) - 1; i >= 0 && t.Has(address); i-- {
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
