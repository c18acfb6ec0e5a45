package upstream

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"mproxy/internal/sigv4"
	"mproxy/internal/syntax"
)

// bucket signs requests for the objects of a private S3 bucket, and for nothing else there.
type bucket struct {
	signer *sigv4.Signer
	standing
}

// refusalStatus returns the status with which to answer a request that is not for an object, or zero.
func (*bucket) refusalStatus(r *Request) int {
	key, err := url.PathUnescape(syntax.Path(r.Target))
	switch {
	case !r.safe() && (r.Method != http.MethodOptions || r.Body != nil):
		return http.StatusMethodNotAllowed
	case err != nil || strings.HasSuffix(key, "/"):
		return http.StatusNotFound
	}
	return 0
}

// objectURL returns the URL of an object. The viewer's query could name a subresource, and is left out.
func (*bucket) objectURL(server *url.URL, target string) *url.URL {
	key, _ := url.PathUnescape(syntax.Path(target)) // refusalStatus has checked it
	return sigv4.ObjectURL(server, strings.TrimRight(server.Path, "/")+key)
}

// sign signs a GET or a HEAD. A CORS preflight is sent unsigned.
func (b *bucket) sign(ctx context.Context, req *http.Request, now time.Time) error {
	if req.Method == http.MethodOptions {
		return nil
	}
	err := b.signer.Sign(ctx, req, now)
	if err != nil && !errors.Is(context.Cause(ctx), context.Canceled) { // a viewer who leaves proves nothing
		b.refused(noCredentials)
	}
	return err
}

// receive notes what a response says of the bucket's standing, and removes everything that would reveal the bucket.
func (b *bucket) receive(method string, resp *http.Response) {
	h, status, signed := resp.Header, resp.StatusCode, sigv4.IsSigned(resp.Request)
	succeeded := status < http.StatusMultipleChoices || status == http.StatusNotModified
	var code, region string
	if !succeeded {
		code, region = sigv4.ReadError(resp)
	}
	refused := signed && (refusesProxy(status, code) || code == "InvalidBucketName")
	if refused {
		b.refused(code)
	} else if signed && (succeeded || code == "NoSuchKey") {
		b.accepted()
	}
	// If the origin's URL names no bucket, S3 takes the first folder as the bucket and lists it. Unlike an object,
	// a listing has no ETag.
	isListing := status == http.StatusOK && h.Get("Etag") == "" && method != http.MethodOptions
	for name := range h {
		if strings.HasPrefix(name, "X-Amz") || strings.HasPrefix(name, "X-Minio-") || strings.HasPrefix(name, "X-Goog-") || name == "Server" {
			delete(h, name)
		}
	}
	switch {
	case isListing:
		replaceResponse(resp, http.StatusNotFound)
	case !succeeded:
		if status < http.StatusBadRequest { // it is in another region
			status = http.StatusBadGateway
		}
		replaceResponse(resp, status)
		resp.Header[causeField] = []string{strings.TrimSpace(code + " " + region)}
		if refused {
			resp.Header[refusedField] = []string{code}
		}
	}
}

// These internal header fields have names that no valid field has. causeField carries a bucket's reason for an
// error, for the log. refusedField marks an error that counts as the origin's failure, whatever its status.
const causeField, refusedField = ":cause", ":refused"

// replaceResponse replaces a response with an empty one of the given status. It keeps only a few fields, such as
// the Content-Range that gives the size in a 416.
func replaceResponse(resp *http.Response, status int) {
	_ = resp.Body.Close() // it is being discarded
	*resp = *emptyResponse(status, onlyFields(resp.Header, "Date", "Content-Range", "Access-Control-Allow-Origin", "Vary"))
}

func emptyResponse(status int, h http.Header) *http.Response {
	return &http.Response{StatusCode: status, Header: h, Body: http.NoBody, ProtoMajor: 1, ProtoMinor: 1}
}

func onlyFields(h http.Header, names ...string) http.Header {
	kept := http.Header{}
	for _, name := range names {
		if values := h[name]; values != nil {
			kept[name] = values
		}
	}
	return kept
}

// Harmless lists the request fields that describe what is wanted and carry no credentials or identity.
var Harmless = []string{
	"Range", "If-Range", "If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since", "Accept-Encoding", "User-Agent",
	"Origin", "Access-Control-Request-Method", "Access-Control-Request-Headers",
}
