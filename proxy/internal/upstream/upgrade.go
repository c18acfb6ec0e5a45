package upstream

import (
	"errors"
	"io"
	"net/http"
	"strings"

	"mproxy/proxy/internal/wire"
)

var errUnaskedUpgrade = errors.New("the origin switched to a protocol that it was not asked for")

// AskForWebSocket makes a header that of a WebSocket handshake. If the origin
// agrees, the response has status 101 and its Body is a wire.Duplex.
func AskForWebSocket(h http.Header) {
	h.Set("Connection", "Upgrade")
	h.Set("Upgrade", "websocket")
}

func namesWebSocket(h http.Header) bool { return strings.EqualFold(h.Get("Upgrade"), "websocket") }

// checkUpgrade returns a 101 response if it agrees to a WebSocket that was asked for, and closes any other.
func checkUpgrade(req *http.Request, resp *http.Response) (*http.Response, error) {
	if _, ok := resp.Body.(wire.Duplex); ok && namesWebSocket(req.Header) && namesWebSocket(resp.Header) {
		return resp, nil
	}
	_ = resp.Body.Close() // it is being discarded
	return nil, errUnaskedUpgrade
}

// countedTunnel is an upgraded connection whose reads go through a countedBody.
type countedTunnel struct {
	wire.Duplex
	counted io.Reader
}

func (t countedTunnel) Read(p []byte) (int, error) { return t.counted.Read(p) }
