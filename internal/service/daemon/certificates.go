package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3"
	"go.uber.org/zap"

	"mproxy/internal/service/config"
)

// certificates chooses among those in files and those from an ACME authority.
type certificates struct {
	files atomic.Pointer[[]tls.Certificate]
	// hosts are the names that acme looks after. It is nil if there are none.
	hosts []string
	acme  *certmagic.Config
	cache *certmagic.Cache
}

// newCertificates takes the listeners that an authority's challenges will reach. plain may be empty.
func newCertificates(s *config.TLS, plain, secure []net.Listener, log *slog.Logger) (*certificates, error) {
	c := &certificates{}
	files, err := s.Certificates()
	if c.files.Store(&files); err != nil || len(s.ACME.Hosts) == 0 {
		return c, err
	}
	roots, err := s.ACME.Roots()
	if err != nil {
		return nil, err
	}
	for _, host := range s.ACME.Hosts {
		c.hosts = append(c.hosts, strings.ToLower(host))
	}
	quiet := zap.NewNop() // its events say what an operator needs
	c.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return c.acme, nil }, Logger: quiet,
	})
	c.acme = certmagic.New(c.cache, certmagic.Config{
		Storage: &certmagic.FileStorage{Path: s.ACME.Storage}, Logger: quiet,
		OnEvent: func(_ context.Context, event string, data map[string]any) error {
			switch event {
			case "cert_obtained":
				log.Info("got a certificate", "host", data["identifier"])
			case "cert_failed":
				log.Error("cannot get a certificate; trying again later", "host", data["identifier"], "error", data["error"])
			}
			return nil
		},
	})
	// Told of ports that are in use, certmagic leaves the challenges to us.
	issuer := certmagic.ACMEIssuer{
		CA: s.ACME.Directory, Email: s.ACME.Email, Agreed: true, TrustedRoots: roots, Logger: quiet,
		AltTLSALPNPort: portOf(secure[0]), DisableHTTPChallenge: plain == nil,
	}
	if plain != nil {
		issuer.AltHTTPPort = portOf(plain[0])
	}
	issuer.ListenHost, _, _ = net.SplitHostPort(s.Listen[0])
	c.acme.Issuers = []certmagic.Issuer{certmagic.NewACMEIssuer(c.acme, issuer)}
	return c, nil
}

func portOf(ln net.Listener) int {
	return ln.Addr().(*net.TCPAddr).Port
}

// manage loads the stored certificates, and gets and renews them in the background until ctx ends.
func (c *certificates) manage(ctx context.Context) error {
	if c.acme == nil {
		return nil
	}
	context.AfterFunc(ctx, c.cache.Stop)
	if err := c.acme.ManageAsync(ctx, c.hosts); err != nil {
		return fmt.Errorf("acme-hosts: %w", err)
	}
	return nil
}

func (c *certificates) config() *tls.Config {
	cfg := &tls.Config{GetCertificate: c.choose, MinVersion: tls.VersionTLS12}
	if c.acme != nil {
		cfg.NextProtos = []string{acmez.ACMETLS1Protocol}
	}
	return cfg
}

// choose prefers a certificate that has the very name to a wildcard, and falls back on the first file.
func (c *certificates) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	name, files := strings.ToLower(hello.ServerName), *c.files.Load()
	if slices.Contains(c.hosts, name) {
		if managed, err := c.acme.GetCertificate(hello); err == nil || len(files) == 0 {
			return managed, err
		}
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("there is no certificate for %q", name)
	}
	address, _, _ := net.SplitHostPort(hello.Conn.LocalAddr().String()) // a client sends no name for an address
	var fitting *tls.Certificate
	for i := range files {
		switch file := &files[i]; {
		case len(files) == 1 || hello.SupportsCertificate(file) != nil:
		case slices.ContainsFunc(file.Leaf.DNSNames, func(own string) bool { return strings.EqualFold(own, name) }),
			name == "" && file.Leaf.VerifyHostname(address) == nil:
			return file, nil
		case fitting == nil:
			fitting = file
		}
	}
	return cmp.Or(fitting, &files[0]), nil
}

// answerChallenge answers the authority over plain HTTP, while it is checking a host.
func answerChallenge(host, path string) (string, bool) {
	if bare, _, err := net.SplitHostPort(host); err == nil {
		host = bare
	}
	challenge, ok := certmagic.GetACMEChallenge(strings.ToLower(host))
	return challenge.KeyAuthorization, ok && path == challenge.HTTP01ResourcePath()
}

// expiries returns when each certificate ends, by its first name. It is zero for one that has yet to be got.
func (c *certificates) expiries() map[string]time.Time {
	all := map[string]time.Time{}
	for _, file := range *c.files.Load() {
		name := append(slices.Clone(file.Leaf.DNSNames), file.Leaf.Subject.CommonName)[0]
		if known, twice := all[name]; !twice || file.Leaf.NotAfter.Before(known) {
			all[name] = file.Leaf.NotAfter
		}
	}
	for _, host := range c.hosts {
		all[host] = time.Time{}
		for _, managed := range c.cache.AllMatchingCertificates(host) {
			all[host] = managed.Leaf.NotAfter
		}
	}
	return all
}
