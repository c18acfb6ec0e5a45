// Package sigv4 signs requests for the objects of a private S3 bucket, and reads the bucket's errors.
package sigv4

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/config"
)

const (
	payloadField = "X-Amz-Content-Sha256"
	// emptyPayload is the SHA-256 of no bytes.
	emptyPayload = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
)

// Credentials are either keys or the name of a profile. The zero value stands for AWS's standard sources.
type Credentials struct {
	AccessKeyID, SecretAccessKey, SessionToken string
	Profile                                    string
}

// Signer signs requests for one region. It is safe for concurrent use.
type Signer struct {
	region      string
	credentials aws.CredentialsProvider
	signer      *v4.Signer
}

// New returns a signer. Credentials other than keys are fetched on first use, and again when they expire.
func New(region string, c Credentials) (*Signer, error) {
	s := &Signer{region: region, signer: v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })}
	switch {
	case region == "":
		return nil, errors.New("a bucket's keys or profile need s3-region")
	case c == Credentials{Profile: c.Profile}:
		cfg, err := config.LoadDefaultConfig(context.Background(), config.WithRegion(region), config.WithSharedConfigProfile(c.Profile))
		if err != nil {
			return nil, fmt.Errorf("the bucket's credentials: %w", err)
		}
		s.credentials = cfg.Credentials
	case c.Profile != "":
		return nil, errors.New("give a bucket either s3-profile or keys, not both")
	case c.AccessKeyID == "" || c.SecretAccessKey == "":
		return nil, errors.New("a bucket's keys need both s3-access-key-id and s3-secret-access-key")
	default:
		s.credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: c.AccessKeyID, SecretAccessKey: c.SecretAccessKey, SessionToken: c.SessionToken}, nil
		})
	}
	return s, nil
}

// ObjectURL returns the URL of a decoded path on a server, in the one encoding that S3 signs.
func ObjectURL(server *url.URL, path string) *url.URL {
	escaped := strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(path))
	return &url.URL{Scheme: server.Scheme, Host: server.Host, Path: path, RawPath: escaped}
}

// Sign signs a request that has no body. The signature covers only the fields that it must: the host and the
// store's own. A front end may alter any other, as Google's does Accept-Encoding, and a CDN does Range.
func (s *Signer) Sign(ctx context.Context, req *http.Request, now time.Time) error {
	credentials, err := s.credentials.Retrieve(ctx)
	if err != nil {
		return fmt.Errorf("no credentials for the bucket: %w", err)
	}
	covered := &http.Request{Method: req.Method, URL: req.URL, Host: req.Host, Header: http.Header{}}
	for name, values := range req.Header {
		if name := http.CanonicalHeaderKey(name); strings.HasPrefix(name, "X-Amz-") || strings.HasPrefix(name, "X-Goog-") {
			covered.Header[name] = values
		}
	}
	covered.Header.Set(payloadField, emptyPayload)
	err = s.signer.SignHTTP(ctx, credentials, covered, emptyPayload, "s3", s.region, now)
	req.Host = covered.Host // the library drops a default port
	maps.Copy(req.Header, covered.Header)
	return err
}

// IsSigned reports whether a request has been through Sign.
func IsSigned(req *http.Request) bool { return req != nil && req.Header.Get(payloadField) != "" }

var errorPart = regexp.MustCompile(`<(Code|Region)>([\w.-]{1,64})<`)

// ReadError reads the start of an error's body. It returns the error's code and the bucket's region, where it has them.
func ReadError(resp *http.Response) (code, region string) {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 2<<10)) // a partial body is enough
	parts := map[string]string{"Region": resp.Header.Get("X-Amz-Bucket-Region")}
	for _, m := range errorPart.FindAllSubmatch(body, 2) {
		parts[string(m[1])] = string(m[2])
	}
	return parts["Code"], parts["Region"]
}
