package wire

import (
	"bufio"
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/pires/go-proxyproto"

	"mproxy/internal/testkit/fixture"
)

func TestAProxyHeaderMayArriveAByteAtATime(t *testing.T) {
	ln := fixture.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	defer ln.Close()
	for _, version := range []byte{1, 2} {
		for _, address := range []string{"192.0.2.7", "2001:db8::7"} {
			viewer := &net.TCPAddr{IP: net.ParseIP(address), Port: 40000}
			header := fixture.Must(proxyproto.HeaderProxyFromAddrs(version, viewer, viewer).Format())
			balancer := fixture.Must(net.Dial("tcp", ln.Addr().String()))
			go func() {
				defer balancer.Close()
				for _, b := range append(header, "GET"...) {
					_, _ = balancer.Write([]byte{b})
					time.Sleep(time.Millisecond)
				}
			}()
			c := &conn{tcp: fixture.Must(ln.AcceptTCP())}
			fixture.Check(t, c.readProxyHeader())
			fixture.Equal(t, "the viewer", c.peer.String(), address)
			fixture.Equal(t, "what follows", string(c.unread)+string(fixture.Must(io.ReadAll(c.tcp))), "GET")
			fixture.Check(t, c.tcp.Close())
		}
	}
}

func TestOnlyWhatMayBeAProxyLineIsWaitedFor(t *testing.T) {
	for start, want := range map[string]int{"POST /": 2, "PROXY UNKNOWN\r\n": 15, "PROXY ": 107} {
		in := bufio.NewReader(iotest.OneByteReader(strings.NewReader(start + strings.Repeat("x", 200))))
		awaitVersion1Line(in)
		fixture.Equal(t, "bytes read after "+start, in.Buffered(), want)
	}
}
