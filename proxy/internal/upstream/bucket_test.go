package upstream

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

// The GET Object example of "Signature Calculations for the Authorization Header" in Amazon's S3 API reference.
func TestSignatureMatchesAmazonsExample(t *testing.T) {
	t.Setenv("AWS_ACCESS_KEY_ID", "AKIAIOSFODNN7EXAMPLE")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY")
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	b := fixture.Must(newBucket("us-east-1"))
	req := &http.Request{
		Method: http.MethodGet, Header: http.Header{"Range": {"bytes=0-9"}},
		URL: b.objectURL(fixture.Must(url.Parse("https://examplebucket.s3.amazonaws.com")), "/test.txt"),
	}
	fixture.Check(t, b.sign(t.Context(), req, time.Date(2013, 5, 24, 0, 0, 0, 0, time.UTC)))
	_, signature, _ := strings.Cut(req.Header.Get("Authorization"), "Signature=")
	fixture.Equal(t, "signature", signature, "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41")
}
