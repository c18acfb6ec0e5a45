// Package wire accepts viewers' connections, reads their requests in HTTP/1 or HTTP/2,
// and frames the replies. It is the only package that knows fasthttp.
package wire

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"time"

	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/rawheader"
)

// Request is a request as it arrived. Its strings may be kept after the handler returns,
// but its Header and Body may not.
type Request struct {
	Method, Host string
	// Target is raw: nothing in it is decoded or normalised.
	Target string
	Peer   netip.Addr
	// Secure is set if the viewer came over TLS.
	Secure bool
	Header rawheader.Header
	// Body, if set, has Length bytes, or -1 if that is unknown.
	Body   io.Reader
	Length int64
	// Upgrade is nil unless the request is a WebSocket handshake.
	Upgrade Upgrader
}

// Writer writes a reply in a viewer's version of HTTP. Fields are header lines, each with its CRLF.
type Writer interface {
	// Interim sends a 1xx response, ahead of Head.
	Interim(status int, fields []byte)
	// Head starts the reply. It is sent with the first of the body, or by Flush.
	// The length is -1 if it is unknown.
	Head(status int, fields []byte, length int64)
	io.Writer
	// Send writes n bytes of a body from offset, and returns how many were sent.
	Send(body *memstore.Body, offset, n int64) (int64, error)
	Flush()
	// Finish ends the reply. Abort breaks it, so that the viewer cannot take it for complete.
	Finish()
	Abort()
	// Context returns a context that ends when the viewer hangs up, or when Shutdown cuts
	// what is left. It may also end when the handler returns. A hang-up ends it only for
	// a GET or HEAD without a body, since any other request must still reach the origin.
	//
	// The first call starts watching the viewer, so call it only before a wait.
	// Only the handler's goroutine may call it.
	Context() context.Context
}

// onlyReads reports whether a request changes nothing, so that it can be dropped when its viewer leaves.
func (r *Request) onlyReads() bool {
	return r.Body == nil && (r.Method == http.MethodGet || r.Method == http.MethodHead)
}

// Options configure a Server.
type Options struct {
	// Handle answers a request. It is called from many goroutines at once.
	Handle func(*Request, Writer)
	// Panicked is called after a panic on a connection, and AcceptFailed when accepting one fails.
	Panicked     func(value any)
	AcceptFailed func(error)
	// Timeout bounds each wait for a viewer.
	Timeout        time.Duration
	MaxConnections int
	// Balancers are the peers that must start each connection with the PROXY protocol.
	Balancers []netip.Prefix
	Logger    *slog.Logger
}

// ErrViewer marks the failure to read a request's body, which is no fault of the origin's.
var ErrViewer = errors.New("the request's body did not arrive")

// HasBody reports whether a reply with a status may have a body.
func HasBody(status int) bool {
	return status != http.StatusNoContent && status != http.StatusNotModified
}

// Refuse sends a reply of the proxy's own, with some more fields. The problem must
// repeat nothing from the request.
func Refuse(w Writer, method string, status int, problem string, fields []byte) {
	text := "mproxy: " + problem + "\n"
	fields = time.Now().UTC().AppendFormat(append(fields, "Date: "...), http.TimeFormat)
	fields = append(fields, "\r\nContent-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n"...)
	w.Head(status, fields, int64(len(text)))
	if method != http.MethodHead {
		_, _ = io.WriteString(w, text) // the viewer may have gone
	}
	w.Finish()
}
