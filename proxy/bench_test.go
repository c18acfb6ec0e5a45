package proxy_test

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"mproxy/internal/policies"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// BenchmarkHit measures a hit over loopback. Its client allocates nothing.
func BenchmarkHit(b *testing.B) {
	for _, c := range []struct {
		name, policy string
		size, rules  int
	}{
		{"1KiB", policies.Default, 1 << 10, 0},
		{"1KiB-100-rules", policies.Default, 1 << 10, 100},
		{"2MiB-disk", policies.Default, 2 * mib, 0},
		{"2MiB-memory", "none+lru", 2 * mib, 0},
	} {
		b.Run(c.name, func(b *testing.B) {
			r, target := newRig(b, files, policy(c.policy, 1<<30, 64*mib), manyRules(c.rules)), fmt.Sprintf("/%d/film/seg-1.ts", c.size)
			r.get(target)
			r.written()
			conn := fixture.Must(net.Dial("tcp", strings.TrimPrefix(r.url, "http://")))
			defer conn.Close()
			in, request := bufio.NewReaderSize(conn, mib), []byte("GET "+target+" HTTP/1.1\r\nHost: video\r\n\r\n")
			b.SetBytes(int64(c.size))
			b.ReportAllocs()
			for b.Loop() {
				fixture.Must(conn.Write(request))
				for !bytes.Equal(fixture.Must(in.ReadSlice('\n')), []byte("\r\n")) { //nolint:revive // skips the header
				}
				fixture.Must(in.Discard(c.size))
			}
			fixture.Equal(b, "requests to the origin, but for the samples that test a guess", r.count("/")-r.count("bytes=0-"), 1)
		})
	}
}

// manyRules are globs, regular expressions and hosts in turn. Only the last matches a segment, and sets its lifetime and a header.
func manyRules(n int) option {
	var all []proxy.Rule
	for i := range n {
		path := []string{"/channel%d/*", "*.e%d", `^/shows/season%d/(.*)\.mp4$`, "/*"}[i%4]
		r := rule(strings.Replace(path, "%d", fmt.Sprint(i), 1), func(r *proxy.Rule) { r.Lifetime = proxy.To(time.Hour) })
		if i == n-1 {
			r.ResponseHeaders = []proxy.Field{{Name: "X-Cache", Value: "{cache}"}}
		} else if i%4 == 3 {
			r.Match.Host = []string{fmt.Sprintf("*.tenant%d.test", i)}
		}
		all = append(all, r)
	}
	return ruledBy(all...)
}
