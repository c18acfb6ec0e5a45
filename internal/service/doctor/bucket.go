package doctor

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"mproxy/internal/sigv4"
)

// signingTransport signs the requests for a bucket's host as the proxy would, and so without their queries.
type signingTransport struct {
	next   http.RoundTripper
	host   string
	signer *sigv4.Signer
}

func (t signingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Host != t.host {
		return t.next.RoundTrip(req)
	}
	signed := req.Clone(req.Context())
	signed.URL = sigv4.ObjectURL(req.URL, req.URL.Path)
	if err := t.signer.Sign(req.Context(), signed, time.Now()); err != nil {
		return nil, err
	}
	resp, err := t.next.RoundTrip(signed)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode >= http.StatusMultipleChoices && resp.Header.Get("Location") == "" {
		defer resp.Body.Close()
		code, region := sigv4.ReadError(resp)
		return nil, fmt.Errorf("the bucket answered %d %q", resp.StatusCode, strings.TrimSpace(code+" "+region))
	}
	resp.Request = req
	return resp, nil
}
