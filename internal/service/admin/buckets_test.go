package admin_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"mproxy/internal/service/admin"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestHealthFailsWhileABucketRefusesTheProxy(t *testing.T) {
	for name, value := range map[string]string{
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull, "AWS_ACCESS_KEY_ID": "", "AWS_PROFILE": "",
		"AWS_CONTAINER_CREDENTIALS_RELATIVE_URI": "", "AWS_CONTAINER_CREDENTIALS_FULL_URI": "", "AWS_WEB_IDENTITY_TOKEN_FILE": "",
	} {
		t.Setenv(name, value)
	}
	// The bucket answers with the status and the code that the path names.
	bucket := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		status, code := 0, ""
		fixture.Must(fmt.Sscanf(strings.ReplaceAll(r.URL.Path, "/", " "), "%d %s", &status, &code))
		w.Header().Set("Etag", `"1"`)
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
	}))
	defer bucket.Close()
	for _, c := range []struct{ answers, want string }{
		{"403/SignatureDoesNotMatch", "SignatureDoesNotMatch"},
		{"403/InvalidAccessKeyId 403/AccessDenied", "InvalidAccessKeyId"},
		{"403/RequestTimeTooSkewed", "RequestTimeTooSkewed"},
		{"400/InvalidBucketName", "InvalidBucketName"},
		{"404/NoSuchBucket", "NoSuchBucket"},
		{"200/OK 400/ExpiredToken 400/ExpiredToken 400/ExpiredToken", "ExpiredToken"},
		{"200/OK", "NoCredentials"},
		{"403/AccessDenied 403/AccessDenied 403/AccessDenied 403/InvalidObjectState 400/KeyTooLongError", ""},
		{"200/OK 403/SignatureDoesNotMatch", ""},
		{"403/SignatureDoesNotMatch 200/OK", ""},
	} {
		origin := proxy.Origin{URL: bucket.URL, Name: "vod", S3Region: "us-east-1"}
		if c.want != "NoCredentials" {
			origin.S3Credentials = proxy.S3Credentials{AccessKeyID: "invented", SecretAccessKey: "invented"}
		}
		p := fixture.Must(proxy.New(proxy.Options{Origins: []proxy.Origin{origin}}))
		h, ln := admin.New(p, admin.Options{}), fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
		go func() { _ = p.Serve(ln) }()
		for n, answer := range strings.Fields(c.answers) {
			fixture.Check(t, fixture.Must(http.Get(fmt.Sprintf("http://%s/%s/s%d.ts", ln.Addr(), answer, n))).Body.Close())
		}
		ask := func(path string) string {
			w := httptest.NewRecorder()
			h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "http://localhost"+path, nil))
			return w.Body.String()
		}
		var status admin.Status
		fixture.Check(t, json.Unmarshal([]byte(ask("/api/status")), &status))
		if health := fmt.Sprint(status.Health); (status.Health.State == "failing") != (c.want != "") || !strings.Contains(health, c.want) {
			t.Errorf("after %s, health is %s", c.answers, health)
		} else if strings.HasPrefix(c.answers, "403/AccessDenied") {
			fixture.Equal(t, "health with missing keys", status.Health.State, "ok")
		}
		metric := fmt.Sprintf(`mproxy_by_origin_bucket_failing{code=%q,origin="vod"} %d`, c.want, min(len(c.want), 1))
		fixture.Equal(t, metric, strings.Contains(ask("/metrics"), metric), true)
		h.Close()
		fixture.Check(t, p.Shutdown(context.Background()))
	}
}
