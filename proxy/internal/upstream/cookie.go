package upstream

import (
	"cmp"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

// LocalCookie changes a Set-Cookie value so that a browser keeps it and sends it back, as it would
// for the origin itself. The viewer asked for target, and knows this proxy as one of hosts.
func (r *Route) LocalCookie(cookie string, hosts []string, target string) string {
	parts := strings.Split(cookie, ";")
	kept := []string{parts[0]}
	for _, attribute := range parts[1:] {
		name, rawValue, _ := strings.Cut(attribute, "=")
		switch value := strings.TrimSpace(rawValue); strings.ToLower(strings.TrimSpace(name)) {
		case "domain":
			if r.isOwnDomain(value) && !slices.ContainsFunc(hosts, func(host string) bool { return domainCovers(value, host) }) {
				continue // Without a Domain, the cookie is for whichever host the viewer asked.
			}
		case "path":
			if strings.HasPrefix(value, "/") && !pathCovers(value, syntax.Path(target)) {
				attribute = name + "=" + strings.Replace(rawValue, value, r.localCookiePath(value), 1)
			}
		}
		kept = append(kept, attribute)
	}
	return strings.Join(kept, ";")
}

// isOwnDomain reports whether a cookie's Domain covers one of the origin's names.
func (r *Route) isOwnDomain(domain string) bool {
	return slices.ContainsFunc(r.Bases, func(base string) bool {
		host, _ := segments.SplitURL(base + "/")
		return domainCovers(domain, host)
	})
}

// localCookiePath returns the path under which viewers reach what a cookie's Path covers at the origin.
func (r *Route) localCookiePath(path string) string {
	for _, base := range r.Bases {
		_, root := segments.SplitURL(base + "/")
		if root = strings.TrimSuffix(root, "/"); hasPathPrefix(path, root) {
			return cmp.Or(r.Mount()+path[len(root):], "/")
		} else if pathCovers(path, root) {
			return cmp.Or(r.Mount(), "/")
		}
	}
	return path
}

// domainCovers is the domain-match of RFC 6265, section 5.1.3. It ignores ports, which some origins copy from Host.
func domainCovers(domain, host string) bool {
	bare := func(name string) string { return strings.ToLower((&url.URL{Host: name}).Hostname()) }
	domain, host = bare(strings.TrimPrefix(domain, ".")), bare(host)
	_, notAddress := netip.ParseAddr(host)
	return domain != "" && (host == domain || notAddress != nil && strings.HasSuffix(host, "."+domain))
}

// pathCovers is the path-match of RFC 6265, section 5.1.4.
func pathCovers(cookiePath, path string) bool {
	return hasPathPrefix(path, cookiePath) || strings.HasSuffix(cookiePath, "/") && strings.HasPrefix(path, cookiePath)
}
