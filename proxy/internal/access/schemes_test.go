package access

import (
	"crypto/hmac"
	"crypto/md5"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy/internal/rawheader"
	"mproxy/segments"
)

const expiry, hmacSecret = 2_000_000_000, "a-secret-of-thirty-two-bytes-...."

var (
	b64        = base64.RawURLEncoding.EncodeToString
	threeRules = Rules{
		JWT: JWT{Keys: []string{hmacSecret}, Algorithms: []string{"HS256"}}, SecureLink: SecureLink{Value: "$arg_md5", Expression: "$uri k"}, EdgeAuth: EdgeAuth{Keys: []string{"aa11"}},
	}
)

func guardFor(rules Rules) *Guard {
	return fixture.Must(New(&rules, &KeySets{}, func(string) bool { return false }))
}

func requestFor(target string) *Request {
	return &Request{Method: "GET", Target: target, Address: netip.MustParseAddr("192.0.2.7"), Now: time.Unix(1e9, 0)}
}

func expectAdmitted(t *testing.T, g *Guard, targets map[string]bool) {
	t.Helper()
	for target, want := range targets {
		_, err := g.Admit(requestFor(target))
		fixture.Equal(t, target, err == nil, want)
	}
}

func withJWT(method jwt.SigningMethod, key any, header map[string]any) string {
	token := jwt.NewWithClaims(method, jwt.MapClaims{"path": "/", "exp": expiry, "sub": "ann", "aud": "any"})
	maps.Copy(token.Header, header)
	return "/a?token=" + fixture.Must(token.SignedString(key))
}

func withHS256(header map[string]any) string {
	return withJWT(jwt.SigningMethodHS256, []byte(hmacSecret), header)
}

func edgeToken(fields, unsent string) string {
	mac := hmac.New(sha256.New, []byte{0xaa, 0x11})
	mac.Write([]byte(fields + unsent))
	return fmt.Sprintf("%s~hmac=%x", fields, mac.Sum(nil))
}

func manifestLink() string {
	sum := md5.Sum([]byte("/m k"))
	return "/m?md5=" + b64(sum[:])
}

// carried returns a manifest as the viewer who asked for it by a target gets it.
func carried(g *Guard, target, manifest string) string {
	grant := fixture.Must(g.Admit(requestFor(target)))
	return string(grant.Carry([]byte(manifest), Asked{Base: &url.URL{Scheme: "http", Host: "proxy", Path: "/m"}, Host: "video.example"}))
}

func passIn(manifest string) string {
	return regexp.MustCompile(passParameter + `=[^"\n]*`).FindString(manifest)
}

func TestAPassOpensOnlyWhatIsListed(t *testing.T) {
	g := guardFor(threeRules)
	mpd := func(template string) string {
		return `<MPD><Period><AdaptationSet><SegmentTemplate startNumber="100" media="` + template + `"/><Representation id="360" bandwidth="5"/></AdaptationSet></Period></MPD>`
	}
	for _, c := range []struct{ manifest, opened, closed string }{
		{mpd("s$Number$_$RepresentationID$.m4s"), "/s2_360.m4s?P /s999_360.m4s?P&a=1", "/s2_2160.m4s?P /s2_360.m5s?P /s_360.m4s?P /s2/3_360.m4s?P"},
		{mpd("$Time$/$Bandwidth$/$SubNumber$"), "/10/5/2?P", "/10/6/2?P /10/55/2?P"},
		{mpd("$RepresentationID$$Number$"), "/360110?P /360200?P", "/720110?P"},
		{mpd("s?n=$Number$&amp;r=$RepresentationID$"), "/s?n=7&r=360&P /s?n=7&r=360&P&CMCD=x", "/s?n=7&r=720&P /s?n=7&r=360&P&R=720 /s?P&n=7&r=720"},
		{"#EXTM3U\nv.m3u8?r=a,b\n", "/v.m3u8?r=a,b&P /v.m3u8?r=a%2Cb&P&_HLS_msn=1", "/v.m3u8?r=c&P /v.m3u8?P"},
		{"#EXTM3U\ns?r=360&x={$v}&t=1\n", "/s?r=360&x=z&t=1&P /s?r=360&x=z&y=2&t=1&P", "/s?r=2160&x=z&t=1&P /s?r=360&x=z&t=2&P /s?r=360&x=z&R=2160&t=1&P /s?r=360&x=z&t=1&P&r=2160 /s?x=z&P"},
		{"#EXTM3U\ns?{$v}\n", "/s?a=1&b=2&P", "/t?a=1&P"},
		{"#EXTM3U\ns?r=1&mproxy-pass=old\n", "/s?r=1&P", "/s?r=2&P"},
		{"#EXTM3U\na%20100%.ts\n", "/a%20100%.ts?P /a%20100%25.ts?P", "/a%20100.ts?P"},
		{`<SmoothStreamingMedia><StreamIndex Url="Q({bitrate})/F(v={start time})"><QualityLevel Bitrate="1"/></StreamIndex></SmoothStreamingMedia>`, "/Q(1)/F(v=40)?P", "/Q(2)/F(v=40)?P"},
		{`<manifest><media url="v1"/></manifest>`, "/v1Seg1-Frag22?P", "/v2Seg1-Frag22?P"},
	} {
		pass := passIn(carried(g, manifestLink(), c.manifest))
		for targets, want := range map[string]bool{c.opened: true, c.closed: false} {
			for target := range strings.FieldsSeq(targets) {
				expectAdmitted(t, g, map[string]bool{strings.Replace(target, "P", pass, 1): want})
			}
		}
	}
}

func TestAnOlderNodesPassHolds(t *testing.T) {
	const claim = "2000000000.2"
	expectAdmitted(t, guardFor(threeRules), map[string]bool{"/s7.m4s?mproxy-pass=" + claim + "." + passSignature("$uri k", claim, "/s0.m0s", ""): true})
}

func TestAPassIsTheSameAtEachReload(t *testing.T) {
	g, later := guardFor(threeRules), requestFor(manifestLink())
	later.Now = later.Now.Add(49 * time.Hour)
	fixture.Equal(t, "the grant", fixture.Must(g.Admit(later)), fixture.Must(g.Admit(requestFor(manifestLink()))))
}

func TestATokenIsAddedOnlyWhereItIsNeeded(t *testing.T) {
	target := withHS256(nil)
	_, query, _ := strings.Cut(target, "?")
	untouched := "#EXTM3U\n#EXT-X-KEY:URI=\"skd://video.example/7\"\n#EXT-X-KEY:URI=\"data:,a\"\n/\\other.example/a\na.ts?" + query + "\n"
	fixture.Equal(t, "the playlist", carried(guardFor(threeRules), target, untouched+"b.ts\n"), untouched+"b.ts?"+query+"\n")
}

func TestJWTHeadersThatAreNotUnderstood(t *testing.T) {
	expectAdmitted(t, guardFor(threeRules), map[string]bool{
		withHS256(nil): true, withHS256(map[string]any{"typ": "at+jwt", "b64": []any{}}): true,
		withHS256(map[string]any{"crit": []string{"once"}, "once": true}): false, withHS256(map[string]any{"crit": []string{}}): false,
		withHS256(map[string]any{"b64": false}): false, withHS256(map[string]any{"typ": "application/Logout+JWT"}): false,
		withHS256(map[string]any{"typ": "logout+jwt ; a=b"}): false,
	})
}

func TestAKeyOfASetIsUsedOnlyAsItSays(t *testing.T) {
	const ours, other = `{"kty":"oct","k":"YS1zZWNyZXQtb2YtdGhpcnR5LXR3by1ieXRlcy0uLi4u"`, `{"kty":"oct","k":"QS1TRUNSRVQtT0YtVEhJUlRZLVRXTy1CWVRFUy0uLi4u"`
	check := func(keys, target string, want bool) {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintf(w, `{"keys":[%s]}`, keys) }))
		defer server.Close()
		_, err := guardFor(Rules{JWT: JWT{JWKS: server.URL, Algorithms: []string{"HS256", "RS256"}}}).Admit(requestFor(target))
		fixture.Equal(t, keys, err == nil, want)
	}
	for fields, want := range map[string]bool{`"use":"sig"`: true, `"key_ops":["verify"]`: true, `"use":"enc"`: false, `"key_ops":["encrypt"]`: false, `"alg":"HS512"`: false} {
		check(ours+`,"kid":"1",`+fields+"}", withHS256(map[string]any{"kid": "1"}), want)
		check(ours+","+fields+"}", withHS256(nil), want)
	}
	check(other+`,"kid":"1"},`+ours+`,"kid":"1"},`+other+`,"kid":"1"}`, withHS256(map[string]any{"kid": "1"}), true)
	check(`{"kid":7},`+ours+"},"+other+"}", withHS256(nil), true)
	check(`{"kty":"oct","k":"`+b64([]byte(hmacSecret[:31]))+`"}`, withJWT(jwt.SigningMethodHS256, []byte(hmacSecret[:31]), nil), false)
	for bits, want := range map[int]bool{1024: false, 2048: true} {
		key := fixture.Must(rsa.GenerateKey(rand.Reader, bits))
		check(fmt.Sprintf(`{"kty":"RSA","e":"AQAB","n":%q}`, b64(key.N.Bytes())), withJWT(jwt.SigningMethodRS256, key, nil), want)
	}
}

func TestEdgeAuthTokensInEachLibrarysSpelling(t *testing.T) {
	const path, exp = "/a%20(1)~*.ts?hdnts=", "exp=2000000000"
	expectAdmitted(t, guardFor(threeRules), map[string]bool{
		path + edgeToken(exp, "~url=%2fa%20(1)%7e%2a.ts"):                               true,
		path + edgeToken(exp, "~url=%2fa+%281%29~%2a.ts"):                               true,
		path + edgeToken(exp, "~url=%2fa+%281%29%7e*.ts"):                               true,
		path + edgeToken(exp, "~url=%2fa+%282%29%7e*.ts"):                               false,
		"/a+b?hdnts=" + edgeToken(exp, "~url=%2fa+b"):                                   false,
		"/a?r=1&hdnts=" + edgeToken(exp, "~url=/a?r=1"):                                 true,
		"/a?r=2&hdnts=" + edgeToken(exp, "~url=/a?r=1"):                                 false,
		path + url.QueryEscape(edgeToken(exp+"~acl=/a (*", "")):                         true,
		path + strings.ReplaceAll(edgeToken(exp+"~acl=/a *~id=a%2fb", ""), " ", "%20"):  true,
		path + edgeToken("ip=::ffff:192.0.2.7~"+exp+"~acl=/*", ""):                      true,
		path + edgeToken("ip=0%3a0%3a0%3a0%3a0%3aFFFF%3ac000%3a207~"+exp+"~acl=/*", ""): true,
		path + edgeToken("ip=192.0.2.8~"+exp+"~acl=/*", ""):                             false,
		path + edgeToken("ip=unknown~"+exp+"~acl=/*", ""):                               false,
	})
}

func TestAGrantNamesItsSubject(t *testing.T) {
	g, single := guardFor(threeRules), "/m?hdnts="+edgeToken("exp=2000000000~id=b%40c", "~url=/m")
	for target, want := range map[string]string{
		withHS256(nil): "ann", single: "b@c", "/s?" + passIn(carried(g, single, "#EXTM3U\ns\n")): "b@c",
		"/m?hdnts=" + edgeToken("exp=2000000000~acl=/*~id=d", ""): "d", manifestLink(): "",
	} {
		grant := fixture.Must(g.Admit(requestFor(target)))
		fixture.Equal(t, target, grant.Subject(), want)
	}
}

func TestOnlyNarrowsAGuard(t *testing.T) {
	g, edge := guardFor(threeRules), "/m?hdnts="+edgeToken("exp=2000000000", "~url=/m")
	linkPass, edgePass := "/s?"+passIn(carried(g, manifestLink(), "#EXTM3U\ns\n")), "/s?"+passIn(carried(g, edge, "#EXTM3U\ns\n"))
	expectAdmitted(t, fixture.Must(g.Only([]string{"secure-link"})), map[string]bool{manifestLink(): true, linkPass: true, edge: false, edgePass: false, withHS256(nil): false})
	expectAdmitted(t, fixture.Must(g.Only([]string{"jwt", "edgeauth"})), map[string]bool{linkPass: false, edgePass: true, withHS256(nil): true})
	r := requestFor("/a?token=x&b=1&md5=y")
	fixture.Must(fixture.Must(g.Only([]string{"none"})).Admit(r))
	fixture.Equal(t, "the target", r.Target, "/a?b=1")
	expectAdmitted(t, fixture.Must((*Guard)(nil).Only([]string{"none"})), map[string]bool{"/a": true})
	for names, want := range map[string]string{"": "no scheme", "auth-request": "not configured", "jwts": "not a scheme", "none jwt": "cannot be listed"} {
		for _, guard := range []*Guard{g, nil} {
			_, err := guard.Only(strings.Fields(names))
			fixture.Equal(t, fmt.Sprint(err), strings.Contains(fmt.Sprint(err), want), true)
		}
	}
}

func TestAnEscapedMarkDoesNotSplitAnACL(t *testing.T) {
	for acl, opened := range map[string]string{"/Airplane%21/*": "/Airplane!/s", "/a/*!/b%20c/*": "/b%20c/s", "%2fa%2f%2a%21%2fb%2f%2a": "/b/s"} {
		query := "?hdnts=" + edgeToken("exp=2000000000~acl="+acl, "")
		expectAdmitted(t, guardFor(threeRules), map[string]bool{opened + query: true, "/paid/s" + query: false})
	}
}

func TestAJWTIsRefusedBeforeItsStart(t *testing.T) {
	for start, want := range map[float64]bool{1e9: true, 1e9 + 1: false, 1e19: false, 1e30: false} {
		token := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"path": "/", "exp": expiry, "nbf": start})
		expectAdmitted(t, guardFor(threeRules), map[string]bool{"/a?token=" + fixture.Must(token.SignedString([]byte(hmacSecret))): want})
	}
}

func TestACookieMayBeQuoted(t *testing.T) {
	r := requestFor("/a")
	r.Header = rawheader.Header(`Cookie: hdnts="` + edgeToken("exp=2000000000~acl=/*", "") + "\"\r\n")
	_, err := guardFor(threeRules).Admit(r)
	fixture.Check(t, err)
}

func TestAVerdictKeepsToWhereAnIgnoredPartStands(t *testing.T) {
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Original-Uri") != "/s-ok/x/1.ts" {
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer service.Close()
	g, rules := guardFor(Rules{Subrequest: Subrequest{URL: service.URL}}), segments.KeyRules{IgnorePath: []*regexp.Regexp{regexp.MustCompile(`/s-\w+`)}}
	for i, target := range []string{"/s-ok/x/1.ts", "/s-ok/x/2.ts", "/x/s-ok/1.ts"} {
		r := requestFor(target)
		r.Title = func(target string) (segments.ID, string) { return 1, rules.Split(target).Ignored }
		_, err := g.Admit(r)
		fixture.Equal(t, target, err == nil, i < 2)
	}
}
