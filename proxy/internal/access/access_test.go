package access

import (
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy/internal/rawheader"
)

func FuzzNothingIsAdmittedWithoutAKey(f *testing.F) {
	f.Add("/a/s1.ts?md5=AAAAAAAAAAAAAAAAAAAAAA==&expires=9999999999", "hdnts=exp=9999999999~acl=/*~hmac=00")
	f.Add("/a?token=eyJhbGciOiJub25lIn0.eyJwYXRoIjoiLyJ9.&mproxy-pass=9999999999.1.x", "jwt=a.b.c; __token__=%zz")
	f.Add("/token=9999999999-1-x/a?mproxy-pass=.&MD5=,", "=;;")
	g := fixture.Must(New(&Rules{
		SigningKeys: []string{"0123456789abcdef"},
		JWT:         JWT{Keys: []string{"k"}, Algorithms: []string{"HS256"}, From: []string{"query:token", "cookie:jwt"}},
		SecureLink:  SecureLink{Expression: "$secure_link_expires$uri$remote_addr secret"},
		EdgeAuth:    EdgeAuth{Keys: []string{"aa11"}},
	}, nil, func(string) bool { return false }))
	f.Fuzz(func(t *testing.T, target, cookie string) {
		if !strings.HasPrefix(target, "/") || strings.ContainsAny(cookie, "\r\n") {
			return
		}
		r := Request{Method: "GET", Target: target, Header: rawheader.Header("Cookie: " + cookie + "\r\n"), Address: netip.IPv6Loopback(), Now: time.Unix(1e9, 0)}
		if _, err := g.Admit(&r); err == nil {
			t.Error("it was admitted")
		}
		for _, p := range g.stripped {
			if left := p.valueFrom(&r); left != "" {
				t.Errorf("%v still has %q", p, left)
			}
		}
	})
}

func FuzzACLsMatchAsRegularExpressionsDo(f *testing.F) {
	f.Add("/a/*/b?.ts", "/a/x/y/b1.ts")
	f.Add("/a*a*b", "/aaaa")
	f.Fuzz(func(t *testing.T, pattern, path string) {
		if len(pattern) > 100 || strings.ContainsFunc(pattern+path, func(r rune) bool { return r >= utf8.RuneSelf }) || !utf8.ValidString(pattern) {
			return
		}
		same := regexp.MustCompile("(?s)^" + strings.NewReplacer(`\*`, ".*", `\?`, ".", `\\`, `\\`).Replace(regexp.QuoteMeta(pattern)) + "$")
		fixture.Equal(t, "the match", matchesWildcard(pattern, path), same.MatchString(path))
	})
}

func FuzzExpressionsNeverShowInErrors(f *testing.F) {
	f.Add("${uri}$arg_a$cookie_b$http_x_y $")
	f.Add("$nothing${")
	f.Fuzz(func(t *testing.T, text string) {
		compiled, _, err := compile(text + " s3cret")
		if err != nil {
			fixture.Equal(t, "the secret shows", strings.Contains(err.Error(), "s3cret"), false)
			return
		}
		fixture.Equal(t, "the secret is hashed", strings.HasSuffix(compiled.expand(&Request{strippedTarget: "/a"}, "1"), " s3cret"), true)
	})
}
