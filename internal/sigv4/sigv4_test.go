package sigv4

import (
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

func authorization(t *testing.T, c Credentials, h http.Header) string {
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	req := fixture.Must(http.NewRequest(http.MethodGet, "https://examplebucket.s3.amazonaws.com/?lifecycle", nil))
	req.Header = h
	fixture.Check(t, fixture.Must(New("us-east-1", c)).Sign(t.Context(), req, time.Date(2013, 5, 24, 0, 0, 0, 0, time.UTC)))
	return req.Header.Get("Authorization")
}

// The GET Bucket Lifecycle example of "Signature Calculations for the Authorization Header" in Amazon's S3 API reference.
func TestSignatureMatchesAmazonsExampleWhateverAFrontEndAlters(t *testing.T) {
	keys := Credentials{AccessKeyID: "AKIAIOSFODNN7EXAMPLE", SecretAccessKey: "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"}
	for _, name := range []string{"Accept-Encoding", "Range", "If-None-Match", "Origin", "Via", "X-Forwarded-For", "X-Shared-Secret"} {
		h := http.Header{name: {"a"}}
		_, signature, _ := strings.Cut(authorization(t, keys, h), "Signature=")
		fixture.Equal(t, "the signature with "+name, signature, "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543")
		fixture.Equal(t, name+" is still sent", h.Get(name), "a")
	}
	keys.SessionToken = "invented"
	_, signed, _ := strings.Cut(authorization(t, keys, http.Header{"X-Amz-Request-Payer": {"requester"}}), "SignedHeaders=")
	fixture.Equal(t, "the store's own fields", strings.Split(signed, ",")[0], "host;x-amz-content-sha256;x-amz-date;x-amz-request-payer;x-amz-security-token")
}

func TestOwnKeysOrAProfileBeatTheEnvironment(t *testing.T) {
	file := t.TempDir() + "/credentials"
	fixture.Check(t, os.WriteFile(file, []byte("[films]\naws_access_key_id=profile\naws_secret_access_key=invented\n"), 0o600))
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "environment", "AWS_SECRET_ACCESS_KEY": "invented", "AWS_SHARED_CREDENTIALS_FILE": file, "AWS_CONFIG_FILE": os.DevNull,
	} {
		t.Setenv(name, value)
	}
	for want, c := range map[string]Credentials{"environment": {}, "profile": {Profile: "films"}, "own": {AccessKeyID: "own", SecretAccessKey: "invented"}} {
		fixture.Equal(t, "the key", strings.Split(authorization(t, c, http.Header{}), "/")[0], "AWS4-HMAC-SHA256 Credential="+want)
	}
	for want, c := range map[string]Credentials{
		"flims": {Profile: "flims"}, "need both": {AccessKeyID: "own"}, "not both": {Profile: "films", AccessKeyID: "own", SecretAccessKey: "invented"},
	} {
		if _, err := New("us-east-1", c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
