package proxy

import (
	"strings"

	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/rawheader"
)

// localCookies fits the origin's cookies to the host and path that this viewer uses.
// Only a relayed response and a viewer's personal fields can have any.
func (x *exchange) localCookies(src *fill.Source) {
	if src.Personal != "" {
		src.Personal = x.withLocalCookies(src.Personal)
	}
	if src.Verbatim { // Its object is this viewer's alone.
		src.Fields = x.withLocalCookies(src.Fields)
	}
}

func (x *exchange) withLocalCookies(fields string) string {
	if !strings.Contains(fields, "Set-Cookie:") {
		return fields
	}
	// A proxy in front may have changed Host. Its word needs no trust, since it affects only this viewer's cookies.
	forwarded, _, _ := strings.Cut(x.Header.Get("X-Forwarded-Host"), ",")
	hosts := []string{x.Host, strings.TrimSpace(forwarded)}
	return string(rawheader.Header(fields).Edit(func(name, value string) (string, bool) {
		if name == "Set-Cookie" {
			value = x.Route.LocalCookie(value, hosts, x.Target)
		}
		return value, true
	}))
}
