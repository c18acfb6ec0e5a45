package main

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"slices"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

// writeCertificate returns the flags for a certificate that ends after a time.
func writeCertificate(t *testing.T, left time.Duration) string {
	public, private, err := ed25519.GenerateKey(nil)
	fixture.Check(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(left)}
	text := slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: fixture.Must(x509.CreateCertificate(rand.Reader, template, template, public, private))}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: fixture.Must(x509.MarshalPKCS8PrivateKey(private))}))
	file := writeLog(t, string(text))
	return "--tls-cert " + file + " --tls-key " + file
}

func TestCheckRefusesWhatWouldNotStartAndWarnsOfTheRest(t *testing.T) {
	for _, c := range []struct {
		args, variable string
		code           int
		want           string
	}{
		{args: "--media-lifetime 7d " + writeCertificate(t, 1000*time.Hour), variable: "MPROXY_SERVICE_HOST"},
		{args: writeCertificate(t, -time.Hour), want: "expired on"},
		{args: writeCertificate(t, time.Hour), want: "expires on"},
		{args: "--disk-size 10", want: "is only 10 B"},
		{args: "--memory-size 256", want: "memory-size is only 256 B"},
		{args: "--disk-bandwidth 200", want: "is its unit missing?"},
		{args: "--memory-size 900TB", want: "but the machine has"},
		{args: "--disk-size 900TB", want: "its whole file system has"},
		{args: "--listen 192.0.2.1:80", want: "not an address of this machine"},
		{args: "--disk size=1GB,path=" + t.TempDir() + " --disk size=1GB,path=" + writeLog(t, ""), want: "a disk cannot be used"},
		{args: "--disk size=1GB,path=" + writeLog(t, ""), code: 1, want: "not a directory"},
		{args: "--signing-keys file:" + writeLog(t, strings.Repeat("0123456789abcdef\n", 1<<16)), code: 2, want: "over the limit of 1 MiB"},
		{args: "--disk size=90%,path=" + t.TempDir() + " --disk size=90%,path=" + t.TempDir(), want: "on one file system"},
		{args: "--disk size=1GB,bandwidth=200,path=" + t.TempDir(), want: "the bandwidth of"},
		{args: "--disk size=1GB,path=" + t.TempDir(), want: "cache-dir and disk-size are ignored"},
		{args: "--tls-listen :443", want: "tls-listen is ignored"},
		{args: "--jwt-algorithms HS256 --jwt-keys " + strings.Repeat("k", 32), want: "jwt-audience is not set"},
		{args: "--jwt-algorithms HS256 --jwt-audience a --jwt-keys " + strings.Repeat("k", 32)},
		{args: "--jwt-algorithms HS256 --jwt-audience a --jwt-keys " + strings.Repeat("k", 31), want: "too few for HS256"},
		{args: "--jwt-algorithms RS256 --jwt-audience a --jwt-jwks http://keys.example", want: "jwt-jwks is not HTTPS"},
		{args: "--auth-request-forward", code: 2, want: "need auth-request"},
		{args: "--signing-keys=", want: "keeps nobody out"},
		{args: "--origin http://o:99999", code: 2, want: "is not an origin"},
		{variable: "MPROXY_DISKSIZE", want: "did you mean MPROXY_DISK_SIZE?"},
		{variable: "mproxy_policy", want: "did you mean MPROXY_POLICY?"},
		{args: "--access-log " + t.TempDir() + "/missing/access.log", code: 1, want: "missing does not exist"},
		{args: "--access-log " + t.TempDir(), code: 1, want: "is a folder"},
		{args: "--listen :8443 " + writeCertificate(t, 1000*time.Hour), code: 1, want: "listen and tls-listen are both on :8443"},
		{args: "--listen :80800", code: 2, want: "is not an address"},
		{args: "--listen :8081 --listen off", code: 2, want: "listen is off"},
		{args: "--listen off", code: 2, want: "listen is off"},
		{args: "--acme-hosts *.example.com", code: 2, want: "a wildcard needs tls-cert"},
		{args: "--config " + writeLog(t, "origins:\n\t- url: http://o\n"), code: 2, want: ":2: a tab indents this line"},
	} {
		t.Run(c.want, func(t *testing.T) {
			t.Setenv(cmp.Or(c.variable, "UNRELATED"), "1")
			code, _, stderr := mproxy(t, strings.Fields("check --origin http://o --disk-size 1GiB --cache-dir "+t.TempDir()+" "+c.args)...)
			if code != c.code || !strings.Contains(stderr, c.want) || c.want == "" && stderr != "" {
				t.Errorf("%s: exit %d with %q", c.args, code, stderr)
			}
		})
	}
}
