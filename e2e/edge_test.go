//go:build e2e

package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.yaml.in/yaml/v3"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// certificateFor returns the certificate that a name gets, or nil.
func certificateFor(address, name string) *x509.Certificate {
	c, err := tls.Dial("tcp", address, &tls.Config{ServerName: name, InsecureSkipVerify: true})
	if err != nil {
		return nil
	}
	defer c.Close()
	return c.ConnectionState().PeerCertificates[0]
}

func serveOnlyTLS(t *testing.T, address string, flags ...string) *rig.Process {
	args := []string{"serve", "--origin", generatedOrigin(t).URL, "--cache-dir", t.TempDir(), "--admin-listen", "off", "--listen", "off", "--tls-listen", address}
	return keep(t, fixture.Must(rig.Start(rig.Command(binary, append(args, flags...)...), t.TempDir(), address)))
}

func TestCertificatesAreChosenByName(t *testing.T) {
	var flags []string
	for _, name := range []string{"first.test", "*.example.test", "live.example.test"} {
		dir := t.TempDir()
		newCertificate(t, dir, name, name)
		flags = append(flags, "--tls-cert", dir+"/cert.pem", "--tls-key", dir+"/key.pem")
	}
	proxy := serveOnlyTLS(t, rig.FreeAddress(), flags...)
	for name, want := range map[string]string{"": "first.test", "other.test": "first.test", "vod.example.test": "*.example.test", "LIVE.example.test": "live.example.test"} {
		fixture.Equal(t, name, certificateFor(proxy.Address, name).Subject.CommonName, want)
	}
}

// startAuthority runs Let's Encrypt's Pebble, for which every name is 127.0.0.1, and returns the flags that use it.
func startAuthority(t *testing.T, plain, secure string) []string {
	names := &dns.Server{Listener: fixture.Must(net.Listen("tcp", "127.0.0.1:0")), Handler: dns.HandlerFunc(func(w dns.ResponseWriter, r *dns.Msg) {
		reply := new(dns.Msg).SetReply(r)
		if q := r.Question[0]; q.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{fixture.Must(dns.NewRR(q.Name + " A 127.0.0.1"))}
		}
		_ = w.WriteMsg(reply)
	})}
	go func() { _ = names.ActivateAndServe() }()
	t.Cleanup(func() { _ = names.Shutdown() })
	dir, address := t.TempDir(), rig.FreeAddress()
	newCertificate(t, dir, "authority")
	settings := fmt.Sprintf(`{"pebble": {"listenAddress": %q, "certificate": "cert.pem", "privateKey": "key.pem", "httpPort": %d, "tlsPort": %d, "retryAfter": {"authz": 1, "order": 1}}}`,
		address, netip.MustParseAddrPort(plain).Port(), netip.MustParseAddrPort(secure).Port())
	fixture.Check(t, os.WriteFile(dir+"/pebble.json", []byte(settings), 0o600))
	cmd := exec.Command(strings.TrimSpace(run(t, "", "go", "tool", "-n", "pebble")), "-config", "pebble.json", "-dnsserver", names.Listener.Addr().String())
	cmd.Dir, cmd.Env = dir, []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}
	keep(t, fixture.Must(rig.Start(cmd, dir, address)))
	return []string{"--acme-directory", "https://" + address + "/dir", "--acme-ca", dir + "/cert.pem", "--acme-storage", dir + "/acme", "--acme-hosts", "video.example.test"}
}

func TestACMEGetsCertificatesOnlyForListedHosts(t *testing.T) {
	for _, challenge := range []string{"tls-alpn-01", "http-01"} {
		t.Run(challenge, func(t *testing.T) {
			plain, secure := rig.FreeAddress(), rig.FreeAddress()
			var flags []string
			if challenge == "http-01" {
				flags = append(startAuthority(t, plain, rig.FreeAddress()), "--listen", plain)
			} else {
				flags = startAuthority(t, plain, secure)
			}
			proxy := serveOnlyTLS(t, secure, flags...)
			for start := time.Now(); !strings.Contains(proxy.Output(), "got a certificate") && time.Since(start) < time.Minute; {
				time.Sleep(50 * time.Millisecond)
			}
			fixture.Eventually(t, "it is served", func() bool { return certificateFor(secure, "video.example.test") != nil })
			got := certificateFor(secure, "video.example.test")
			fixture.Equal(t, "issuer and names", fmt.Sprint(got.Issuer.CommonName[:6], got.DNSNames), "Pebble[video.example.test]")
			fixture.Equal(t, "for another host", certificateFor(secure, "other.example.test"), nil)
			proxy.Stop()
			serveOnlyTLS(t, secure, flags...)
			fixture.Equal(t, "the same after a restart", got.Equal(certificateFor(secure, "video.example.test")), true)
		})
	}
}

// echoingOrigin answers with the header that it got.
func echoingOrigin(t *testing.T) string {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _ = r.Header.Write(w) }))
	t.Cleanup(origin.Close)
	return origin.URL
}

func TestThePROXYProtocolFromHAProxy(t *testing.T) {
	dir, secure := t.TempDir(), rig.FreeAddress()
	newCertificate(t, dir, "test")
	proxy := serve(t, echoingOrigin(t), "--proxy-protocol", "127.0.0.1", "--trusted-proxies", "127.0.0.1", "--tls-listen", secure, "--tls-cert", dir+"/cert.pem", "--tls-key", dir+"/key.pem")
	settings, urls := "defaults\n mode tcp\n timeout connect 3s\n timeout client 9s\n timeout server 9s\n", []string{}
	for scheme, address := range map[string]string{"http": proxy.Address, "https": secure} {
		for _, version := range []string{"send-proxy", "send-proxy-v2"} {
			front := rig.FreeAddress()
			settings += fmt.Sprintf("listen l%d\n bind %s\n server s %s %s\n", len(urls), front, address, version)
			urls = append(urls, scheme+"://"+front)
		}
	}
	fixture.Check(t, os.WriteFile(dir+"/haproxy.cfg", []byte(settings), 0o600))
	_, last, _ := strings.Cut(urls[3], "://")
	keep(t, fixture.Must(rig.Start(rig.Command("haproxy", "-db", "-f", dir+"/haproxy.cfg"), dir, last)))
	for _, url := range append(urls, proxy.URL()) {
		if seen := run(t, "", "curl", "-sSk", "--interface", "127.0.0.7", "-H", "X-Forwarded-For: 192.0.2.1", url+"/who"); !strings.Contains(seen, "X-Forwarded-For: 127.0.0.7\r") {
			t.Errorf("%s: the origin saw %s", url, seen)
		}
	}
	_, err := get(proxy.URL() + "/who")
	fixture.Equal(t, "a listed peer must send it", err != nil, true)
	fixture.Equal(t, "another may not", run(t, "", "curl", "-s", "--interface", "127.0.0.7", "--haproxy-protocol", proxy.URL()+"/who"), "mproxy: the request is not valid HTTP\n")
}

// trustedHeaders are those that mproxy passes on only from a trusted proxy.
func trustedHeaders() []string {
	source := string(fixture.Must(os.ReadFile("../proxy/internal/upstream/forward.go")))
	return regexp.MustCompile(`X-[A-Z][\w-]+|Forwarded\b`).FindAllString(source, -1)
}

func TestTheHAProxyExampleScrubsEveryTrustedHeader(t *testing.T) {
	balancer, _ := cluster(t, echoingOrigin(t), false)
	var claims []string
	for _, name := range trustedHeaders() {
		claims = append(claims, name+": claimed")
	}
	seen := string(fixture.Must(get(balancer.URL()+"/who", claims...)).body)
	if len(claims) < 11 || strings.Contains(seen, "claimed") || !strings.Contains(seen, "X-Forwarded-For: 127.0.0.1, 127.0.0.1") {
		t.Error(seen)
	}
}

func TestTheKubernetesManifestsHoldValidSettings(t *testing.T) {
	dir := t.TempDir()
	for decoder := yaml.NewDecoder(bytes.NewReader(fixture.Must(os.ReadFile("../deploy/kubernetes.yaml")))); ; {
		var object struct{ Data map[string]string }
		err := decoder.Decode(&object)
		if errors.Is(err, io.EOF) {
			break
		}
		fixture.Check(t, err)
		for name, text := range object.Data {
			fixture.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		}
	}
	run(t, dir, binary, "check", "--config", "mproxy.yaml", "--admin-token", "0123456789abcdef", "--fleet-secret", fleetSecret, "--cache-dir", t.TempDir())
	t.Setenv("POD_NAME", "mproxy-nats-0")
	run(t, dir, rig.Command("nats-server").Path, "-t", "--config", "nats.conf")
	balancing := string(fixture.Must(os.ReadFile(dir + "/haproxy.cfg")))
	for _, name := range trustedHeaders() {
		fixture.Equal(t, name+" is scrubbed", strings.Contains(strings.ToLower(balancing), strings.ToLower("del-header "+name+"\n")), true)
	}
	fixture.Check(t, os.WriteFile(dir+"/haproxy.cfg", []byte(strings.Replace(balancing, "parse-resolv-conf", "nameserver local 127.0.0.1:53", 1)), 0o600))
	t.Setenv("NAMESPACE", "default")
	run(t, dir, rig.Command("haproxy").Path, "-c", "-f", "haproxy.cfg")
}
