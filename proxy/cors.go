package proxy

import (
	"mproxy/proxy/internal/object"
	"net/http"
	"slices"
	"strings"
)

// With CORSOrigins set, the proxy answers for CORS itself.

func (x *exchange) isPreflight() bool {
	return x.Method == http.MethodOptions && x.Body == nil && x.Site != "" && x.Header.Get("Access-Control-Request-Method") != ""
}

// allowSite adds the fields that let the asking site read a reply, if it may.
func (x *exchange) allowSite() {
	const exposed = "Age, Cache-Status, Content-Length, Content-Range, Date, ETag"
	if slices.Contains(x.corsOrigins, "*") {
		x.field("Access-Control-Allow-Origin", "*")
		x.field("Access-Control-Expose-Headers", exposed)
		return
	}
	x.field("Vary", "Origin")
	if i := slices.Index(x.corsOrigins, x.Site); i >= 0 {
		x.field("Access-Control-Allow-Origin", x.corsOrigins[i])
		x.field("Access-Control-Allow-Credentials", "true")
		x.field("Access-Control-Expose-Headers", exposed)
	}
}

func (x *exchange) answerPreflight() {
	x.fields, x.result.status = x.fields[:0], http.StatusNoContent
	x.allowSite()
	x.field("Access-Control-Allow-Methods", "GET, HEAD, POST, OPTIONS")
	x.field("Access-Control-Allow-Headers", "Authorization, Content-Type, Range, If-Range, If-None-Match, If-Modified-Since, "+
		"CMCD-Object, CMCD-Request, CMCD-Session, CMCD-Status"+x.Route.Guard.Fields())
	x.field("Access-Control-Max-Age", "86400")
	x.Out.Head(http.StatusNoContent, x.fields, 0)
	x.Out.Finish()
}

// relayPreflight has the origin answer for a request that had no token, and passes on only what is about CORS.
func (p *Proxy) relayPreflight(x *exchange) {
	src, err := p.filler.Relay(&x.Request, object.Method)
	if err != nil {
		x.fail(err)
		return
	}
	defer src.Close()
	x.fields, x.result.status, x.result.tier = x.fields[:0], src.Status, TierOrigin
	for name, value := range object.EachField(src.Fields) {
		if strings.HasPrefix(name, "Access-Control-") || name == "Vary" {
			x.field(name, value)
		}
	}
	x.Out.Head(src.Status, x.fields, 0)
	x.Out.Finish()
}
