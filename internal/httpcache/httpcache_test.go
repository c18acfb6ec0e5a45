package httpcache

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

func header(lines string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(lines, "|") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			h.Add(name, value)
		}
	}
	return h
}

func TestJudge(t *testing.T) {
	now := time.Date(2026, 1, 11, 0, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		request, response string
		status            int
		want              string
	}{
		{"", "Cache-Control: max-age=60, s-maxage=10", 200, "fresh for 10s"},
		{"", `Cache-Control: x="max-age=9,", MAX-AGE="60"|Age: 20`, 200, "fresh for 40s"},
		{"", "Expires: Sun, 11 Jan 2026 00:05:00 GMT", 200, "fresh for 5m0s"},
		{"", "Expires: 0", 200, "stale"},
		{"", "Cache-Control: max-age=60|Age: soon", 200, "fresh for 1m0s"},
		{"", "Cache-Control: max-age=60|Date: Sat, 10 Jan 2026 23:59:30 GMT", 200, "fresh for 30s"},
		{"", "Last-Modified: Sat, 10 Jan 2026 14:00:00 GMT", 200, "fresh for 1h0m0s"},
		{"", "Last-Modified: Sat, 10 Jan 2026 14:00:00 GMT", 302, "not stored"},
		{"", "Cache-Control: private, max-age=60", 200, "forbidden"},
		{"", "Cache-Control: max-age=60|Vary: a, *", 200, "forbidden"},
		{"Cache-Control: no-store", "Cache-Control: max-age=60", 200, "forbidden"},
		{"Authorization: x", "Cache-Control: max-age=60", 200, "forbidden"},
		{"Authorization: x", "Cache-Control: public, max-age=60", 200, "fresh for 1m0s"},
		{"", "Cache-Control: no-store|CDN-Cache-Control: max-age=5", 200, "fresh for 5s"},
		{"", "Cache-Control: max-age=60|CDN-Cache-Control: private", 200, "forbidden"},
		{"", `Cache-Control: max-age=60|CDN-Cache-Control: max-age="5"`, 200, "fresh for 1m0s"},
		{"", "Cache-Control: no-store|Surrogate-Control: max-age=5", 200, "fresh for 5s"},
		{"", `Expires: 0|Surrogate-Control: content="ESI/1.0;a,b", MAX-AGE=5+60`, 200, "fresh for 5s"},
		{"", "CDN-Cache-Control: max-age=9|Surrogate-Control: no-store", 200, "fresh for 9s"},
		{"", "Cache-Control: private|Surrogate-Control: max-age=5", 200, "forbidden"},
		{"", "Cache-Control: max-age=60|Surrogate-Control: no-store", 200, "forbidden"},
		{"", "Surrogate-Control: no-store-remote, max-age=5", 200, "forbidden"},
		{"", "Surrogate-Control: no-store;edge, max-age=99 ; edge, max-age=5", 200, "fresh for 5s"},
		{"", "Cache-Control: max-age=60|Surrogate-Control: max-age=5;edge", 200, "fresh for 1m0s"},
		{"", `Cache-Control: no-store|Surrogate-Control: content="ESI/1.0", stale-if-error=5`, 200, "forbidden"},
		{"Authorization: x", "Surrogate-Control: max-age=5", 200, "forbidden"},
		{"Authorization: x", "Cache-Control: public|Surrogate-Control: max-age=5", 200, "fresh for 5s"},
		{"", "Cache-Control: max-age=60|Age: 5,99", 200, "fresh for 55s"},
		{"", "Cache-Control: max-age=60|Age: 5|Age: 99", 200, "fresh for 55s"},
		{"", "Cache-Control: max-age=60|Age: 99, 5", 200, "stale"},
		{"", "Cache-Control: max-age=60|Age: -99", 200, "fresh for 1m0s"},
		{"", "Cache-Control: max-age=60|Age: 99.0", 200, "fresh for 1m0s"},
		{"", "Cache-Control: max-age=60|Age: 99999999999999999999999", 200, "stale"},
		{"", "Expires: Sunday, 11-Jan-26 00:05:00 GMT", 200, "fresh for 5m0s"},
		{"", "Expires: Sun Jan 11 00:05:00 2026", 200, "fresh for 5m0s"},
		{"", "Expires: Sun, 11 Jan 2026 00:05:00 GMT|Expires: Sun, 11 Jan 2026 00:05:00 GMT", 200, "stale"},
		{"", "Expires: Sun, 11 Jan 2026 1:05:00 GMT", 200, "stale"},
		{"", "Expires: Sun, 11  Jan  2026 00:05:00 GMT", 200, "stale"},
		{"", "Expires: Sun, 11 Jan 2026 00:05:00 UTC", 200, "stale"},
		{"", "Expires: Sun, 11-Jan-2026 00:05:00 GMT", 200, "stale"},
	} {
		v := Judge(Exchange{header(c.request), header(c.response), c.status, now, now})
		got := fmt.Sprint("fresh for ", v.Lifetime-v.Age)
		switch {
		case v.Forbidden:
			got = "forbidden"
		case !v.Storable:
			got = "not stored"
		case v.Lifetime <= v.Age:
			got = "stale"
		}
		fixture.Equal(t, c.request+" / "+c.response, got, c.want)
	}
}

func TestShortenNeverLengthens(t *testing.T) {
	now := time.Date(2026, 1, 11, 0, 0, 0, 0, time.UTC)
	for given, want := range map[string]string{
		"":                                       "max-age=3",
		"Cache-Control: max-age=1":               "max-age=1",
		"Cache-Control: public, max-age=60":      "public, max-age=3",
		"Cache-Control: s-maxage=1":              "s-maxage=1, max-age=1",
		"Cache-Control: max-age=0, s-maxage=60":  "max-age=0, s-maxage=3",
		"Cache-Control: no-cache, no-transform":  "no-cache, no-transform",
		"Cache-Control: stale-if-error=9":        "max-age=3",
		"Expires: 0":                             "max-age=0",
		"Expires: Sun, 11 Jan 2026 00:05:00 GMT": "max-age=3",
	} {
		h := header(given)
		Shorten(h, 3*time.Second, now)
		fixture.Equal(t, given, h.Get("Cache-Control")+h.Get("Expires"), want)
	}
}

func TestRanges(t *testing.T) {
	for value, want := range map[string]string{
		"bytes=0-9": "{0 9}", "bytes=90-": "{90 99}", "BYTES=-10": "{90 99}", "bytes=-999": "{0 99}", "bytes=5-99999999999999999999": "{5 99}",
		"bytes=100-": "unsatisfiable", "bytes=-0": "unsatisfiable", "bytes=9-5": ErrNoRange.Error(), "items=0-1": ErrNoRange.Error(),
		"bytes=0-1,5-6": ErrSeveralRanges.Error(), "bytes=" + strings.Repeat("0-1,", 16) + "0-1": ErrTooManyRanges.Error(),
	} {
		r, err := ParseRange(value)
		r, ok := r.Within(100)
		got := fmt.Sprintf("{%d %d}", r.First, r.Last)
		if err != nil {
			got = err.Error()
		} else if !ok {
			got = "unsatisfiable"
		}
		fixture.Equal(t, value, got, want)
	}
}

func FuzzRange(f *testing.F) {
	f.Add("bytes=0-9", uint32(5))
	f.Add("bytes 0-9/10", uint32(0))
	f.Fuzz(func(t *testing.T, value string, size uint32) {
		r, err := ParseRange(value)
		if r, ok := r.Within(int64(size)); ok && (r.First < 0 || r.Last >= int64(size) || r.Length() < 1) {
			t.Errorf("%v lies outside %d bytes", r, size)
		}
		if err != nil && r != Whole || errors.Is(err, ErrSeveralRanges) && !strings.Contains(value, ",") {
			t.Errorf("%v with %v", r, err)
		}
		if r, total, ok := ParseContentRange(value); ok && (r.First < 0 || r.Length() < 1 || total >= 0 && r.Last >= total) {
			t.Errorf("Content-Range %v of %d", r, total)
		}
	})
}

func FuzzCacheControl(f *testing.F) {
	f.Add(`max-age=60, no-cache="a,b", s-maxage=9`, "5")
	f.Fuzz(func(t *testing.T, value, age string) {
		now := time.Now()
		for _, name := range []string{"Cache-Control", "Cdn-Cache-Control", "Surrogate-Control", "Expires", "Date"} {
			v := Judge(Exchange{http.Header{}, http.Header{name: {value}, "Age": {age}}, 200, now, now})
			if v.Lifetime < 0 || v.Age < 0 || v.Lifetime > greatestAge || v.Age > greatestAge || v.Forbidden && v.Storable {
				t.Errorf("%s: %+v", name, v)
			}
		}
		if !ParseDirectives("no-store, " + value).NoStore {
			t.Error("no-store was lost")
		}
	})
}
