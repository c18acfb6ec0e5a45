package upstream

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/config"

	"mproxy/internal/syntax"
)

// emptyPayload is the SHA-256 of no bytes.
const emptyPayload = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

// bucket signs requests for the objects of a private S3 bucket, and for nothing else there.
type bucket struct {
	region      string
	credentials aws.CredentialsProvider
	signer      *v4.Signer
}

// newBucket sets up the standard AWS sources of credentials. The credentials are fetched on first use, and again
// when they expire.
func newBucket(region string) (*bucket, error) {
	cfg, err := config.LoadDefaultConfig(context.Background(), config.WithRegion(region))
	if err != nil {
		return nil, fmt.Errorf("s3-region: %w", err)
	}
	return &bucket{region, cfg.Credentials, v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })}, nil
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

// objectURL returns the URL of an object, in the one encoding that S3 signs. The viewer's query could name a subresource, and is left out.
func (*bucket) objectURL(server *url.URL, target string) *url.URL {
	key, _ := url.PathUnescape(syntax.Path(target)) // refusalStatus has checked it
	u := &url.URL{Scheme: server.Scheme, Host: server.Host, Path: strings.TrimRight(server.Path, "/") + key}
	u.RawPath = strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(u.Path))
	return u
}

// sign signs a GET or a HEAD. A CORS preflight is sent unsigned.
func (b *bucket) sign(ctx context.Context, req *http.Request, now time.Time) error {
	if req.Method == http.MethodOptions {
		return nil
	}
	credentials, err := b.credentials.Retrieve(ctx)
	if err != nil {
		return fmt.Errorf("no credentials for the bucket: %w", err)
	}
	req.Header.Set("X-Amz-Content-Sha256", emptyPayload)
	return b.signer.SignHTTP(ctx, credentials, req, emptyPayload, "s3", b.region, now)
}

// hideBucketDetails removes everything from a response that would reveal the bucket.
func (*bucket) hideBucketDetails(method string, resp *http.Response) {
	h := resp.Header
	// If the origin's URL names no bucket, S3 takes the first folder as the bucket and lists it. Unlike an object,
	// a listing has no ETag.
	isListing := resp.StatusCode == http.StatusOK && h.Get("Etag") == "" && method != http.MethodOptions
	region := h.Get("X-Amz-Bucket-Region")
	for name := range h {
		if strings.HasPrefix(name, "X-Amz") || strings.HasPrefix(name, "X-Minio-") || strings.HasPrefix(name, "X-Goog-") || name == "Server" {
			delete(h, name)
		}
	}
	switch status := resp.StatusCode; {
	case isListing:
		replaceResponse(resp, http.StatusNotFound)
	case status < http.StatusMultipleChoices || status == http.StatusNotModified:
	case status < http.StatusBadRequest: // it is in another region
		replaceError(resp, http.StatusBadGateway, region)
	default:
		replaceError(resp, status, region)
	}
}

// causeField is an internal header field that carries a bucket's reason for refusing, for the log. No valid field
// has such a name.
const causeField = ":cause"

var errorCode = regexp.MustCompile(`<(?:Code|Region)>([\w.-]{1,64})<`)

// replaceError is like replaceResponse, but keeps the error's code and the bucket's region for the log.
func replaceError(resp *http.Response, status int, region string) {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 2<<10)) // a partial body is enough
	for _, m := range slices.Backward(errorCode.FindAllSubmatch(body, 2)) {
		region = string(m[1]) + " " + region
	}
	replaceResponse(resp, status)
	resp.Header[causeField] = []string{strings.TrimSpace(region)}
}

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
