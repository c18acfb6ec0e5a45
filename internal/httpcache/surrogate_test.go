package httpcache

import (
	"net/http"
	"testing"
	"time"
)

func TestSurrogateControlExtendsALifetime(t *testing.T) {
	v := Judge(Exchange{Response: http.Header{"Surrogate-Control": {"max-age=30+600"}, "Cache-Control": {"no-cache"}}, Status: 200})
	if v.Lifetime != 30*time.Second || v.StaleWhileRevalidate != 10*time.Minute || v.StaleIfError != 10*time.Minute || v.NeverStale {
		t.Errorf("%+v", v)
	}
}

func TestShortenCoversSurrogateControl(t *testing.T) {
	for given, want := range map[string]string{
		"max-age=30+600":                       "max-age=2",
		"max-age=1+600, max-age=60;edge":       "max-age=1, max-age=2;edge",
		"no-store;edge, stale-if-error=9":      "no-store;edge",
		`content="ESI/1.0"`:                    `content="ESI/1.0"`,
		"stale-while-revalidate=9, max-age=60": "max-age=2",
	} {
		h := http.Header{"Surrogate-Control": {given}}
		if Shorten(h, 2*time.Second, time.Now()); h.Get("Surrogate-Control") != want {
			t.Errorf("%s became %s, want %s", given, h.Get("Surrogate-Control"), want)
		}
	}
}
