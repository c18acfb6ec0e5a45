package wire

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"

	"mproxy/internal/httpcache"
)

// idleGrace is how long a connection must be silent before it is closed after a handover.
// A viewer that is about to send a request would take the close for a failure.
const idleGrace = 2 * time.Second

// successor is the process that has taken over.
type successor struct {
	dial func() (net.Conn, error)
	// lastUsed is when it was last sent a request, in Unix nanoseconds.
	lastUsed atomic.Int64
}

// HandOver stops accepting. Replies under way go on, and further requests on the open connections
// are passed to a successor. dial must connect to the listener of the successor's ServeRelayed.
func (s *Server) HandOver(dial func() (net.Conn, error)) {
	next := &successor{dial: dial}
	next.lastUsed.Store(time.Now().UnixNano())
	s.successor.Store(next)
	s.stopAccepting()
}

// ServeRelayed is Serve for the requests that earlier processes pass on. It trusts the viewers'
// addresses that they state, so no other process must be able to reach ln.
func (s *Server) ServeRelayed(ln net.Listener) error {
	return s.accept(ln, nil, func(netip.Addr) bool { return true })
}

// Linger returns once viewers have stopped sending requests after HandOver, or ctx has ended.
// It spares them HTTP/2's GOAWAY, which some clients take for a failure.
func (s *Server) Linger(ctx context.Context) {
	for next := s.successor.Load(); next != nil && ctx.Err() == nil; time.Sleep(acceptBackoff) {
		if open, _ := s.Connections(); open == 0 || time.Since(time.Unix(0, next.lastUsed.Load())) > idleGrace {
			return
		}
	}
}

// handle answers a request. After a handover it relays the request to the successor, which now has the cache.
func (s *Server) handle(r *Request, w Writer) {
	if next := s.successor.Load(); next != nil {
		next.lastUsed.Store(time.Now().UnixNano())
		if c, err := next.dial(); err == nil {
			defer c.Close()
			defer context.AfterFunc(w.Context(), func() { _ = c.Close() })()
			relay(c, r, w)
			return
		}
	}
	s.opts.Handle(r, w)
}

// relay sends one request over c, and its reply to the viewer.
func relay(c net.Conn, r *Request, w Writer) {
	head := requestHead(r)
	go sendRequest(c, head, r.Body, r.Length) // the reply may come before the body has gone
	in := bufio.NewReader(c)
	for {
		resp, err := http.ReadResponse(in, &http.Request{Method: r.Method})
		if err != nil {
			Refuse(w, r.Method, http.StatusBadGateway, "the process that took over did not answer", nil)
			return
		}
		if far, ok := c.(Duplex); ok && resp.StatusCode == http.StatusSwitchingProtocols && r.Upgrade != nil {
			r.Upgrade.Tunnel(appendFields(nil, resp.Header), bufferedDuplex{far, in})
			return
		}
		if resp.StatusCode >= http.StatusOK {
			relayReply(resp, w)
			return
		}
		w.Interim(resp.StatusCode, appendFields(nil, resp.Header))
	}
}

// bufferedDuplex is a connection that is read through a buffer.
type bufferedDuplex struct {
	Duplex
	in *bufio.Reader
}

func (b bufferedDuplex) Read(p []byte) (int, error) { return b.in.Read(p) }

func requestHead(r *Request) []byte {
	viewer := net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.Peer, 0))
	header := proxyproto.HeaderProxyFromAddrs(2, viewer, viewer)
	if r.Secure { // The library asks for a version of TLS too, which the successor does not read.
		version := proxyproto.TLV{Type: proxyproto.PP2_SUBTYPE_SSL_VERSION, Value: []byte("TLS")}
		ssl, _ := tlvparse.PP2SSL{Client: tlvparse.PP2_BITFIELD_CLIENT_SSL, TLV: []proxyproto.TLV{version}}.Marshal()
		_ = header.SetTLVs([]proxyproto.TLV{ssl}) // It is well formed.
	}
	b, _ := header.Format() // An unknown address is sent as unknown.
	h := r.Header.HTTP()
	h.Del("Expect") // This process has already sent 100 Continue.
	h.Set("Host", r.Host)
	connection := "Connection: close\r\n"
	if r.Upgrade != nil {
		connection = upgradeFields
	}
	b = appendFields(append(b, r.Method+" "+escapeSpaces(r.Target)+" HTTP/1.1\r\n"+connection...), h)
	if r.Length > 0 {
		b = append(b, "Content-Length: "+strconv.FormatInt(r.Length, 10)+"\r\n"...)
	} else if r.Length < 0 {
		b = append(b, "Transfer-Encoding: chunked\r\n"...)
	}
	return append(b, crlf...)
}

// escapeSpaces replaces the characters that would split a request line with "#".
// The successor refuses such a target, as it would have refused the original.
func escapeSpaces(target string) string {
	return strings.NewReplacer(" ", "#", "\r", "#", "\n", "#").Replace(target)
}

// appendFields adds a header's lines, without those that frame its message.
func appendFields(b []byte, h http.Header) []byte {
	httpcache.StripHopByHop(h)
	h.Del("Content-Length")
	for name, values := range h {
		for _, value := range values {
			b = append(b, name+": "+value+"\r\n"...)
		}
	}
	return b
}

func sendRequest(c net.Conn, head []byte, body io.Reader, length int64) {
	_, err := c.Write(head)
	switch {
	case err != nil || body == nil:
	case length > 0:
		_, err = io.Copy(c, body)
	default:
		chunks := httputil.NewChunkedWriter(c)
		if _, err = io.Copy(chunks, body); err == nil {
			_, err = io.WriteString(c, "0\r\n\r\n")
		}
	}
	if half, ok := c.(interface{ CloseWrite() error }); ok && err != nil {
		_ = half.CloseWrite() // the successor answers a body that was cut short
	}
}

func relayReply(resp *http.Response, w Writer) {
	w.Head(resp.StatusCode, appendFields(nil, resp.Header), resp.ContentLength)
	if resp.ContentLength < 0 {
		w.Flush()
	}
	if _, err := io.Copy(w, resp.Body); err != nil {
		w.Abort()
		return
	}
	w.Finish()
}
