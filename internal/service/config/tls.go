package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"
)

// TLS holds the settings of the viewers' TLS listener.
type TLS struct {
	Listen []string
	// Certs and Keys are files, in pairs.
	Certs, Keys []string
	ACME        ACME
}

// ACME says which certificates are got from an authority, and from which.
type ACME struct {
	Hosts                             []string
	Email, Directory, CAFile, Storage string
}

var (
	acmeHost = Text("HOST", func(text string) error {
		if strings.ContainsAny(text, "*/: ") {
			return fmt.Errorf("%q is not a host name, such as video.example.com; a wildcard needs tls-cert", text)
		}
		return nil
	})
	directoryURL = Text("URL", func(text string) error {
		if u, err := url.Parse(text); err != nil || u.Scheme != "https" || u.Host == "" {
			return fmt.Errorf("%q is not an https URL", text)
		}
		return nil
	})
)

// defaultACMEStorage is systemd's folder for state, or else the user's for settings.
func defaultACMEStorage() string {
	if dir := os.Getenv("STATE_DIRECTORY"); dir != "" {
		return filepath.Join(dir, "acme")
	} else if dir, err := os.UserConfigDir(); err == nil {
		return filepath.Join(dir, "mproxy", "acme")
	}
	return "mproxy-acme"
}

func (t *TLS) flags(flags *pflag.FlagSet) {
	*t = TLS{Listen: []string{":8443"}, ACME: ACME{Directory: "https://acme-v02.api.letsencrypt.org/directory", Storage: defaultACMEStorage()}}
	file := Text("FILE", nil)
	flags.Var(file.RepeatedAt(&t.Certs), "tls-cert", "PEM certificate chain; with --tls-key, it turns on TLS and HTTP/2 for viewers; repeatable, and chosen by name")
	flags.Var(file.RepeatedAt(&t.Keys), "tls-key", "PEM private key, one for each --tls-cert, in their order")
	flags.Var(Address.ListAt(&t.Listen), "tls-listen", "addresses for viewers over TLS")
	flags.Var(acmeHost.ListAt(&t.ACME.Hosts), "acme-hosts", "get and renew certificates for these names, accepting the authority's terms")
	flags.Var(Text("ADDRESS", nil).At(&t.ACME.Email), "acme-email", "contact for the authority's notices")
	flags.Var(directoryURL.At(&t.ACME.Directory), "acme-directory", "the authority's ACME directory")
	flags.Var(file.At(&t.ACME.CAFile), "acme-ca", "PEM file of the authorities to trust for that directory, in place of the system's")
	flags.Var(Text("DIR", nil).At(&t.ACME.Storage), "acme-storage", "folder for the account, the certificates and their keys")
}

// On reports whether viewers are served over TLS.
func (t *TLS) On() bool { return len(t.Certs)+len(t.Keys)+len(t.ACME.Hosts) > 0 }

// Certificates loads those that are in files.
func (t *TLS) Certificates() ([]tls.Certificate, error) {
	if len(t.Certs) != len(t.Keys) {
		return nil, errors.New("tls-cert and tls-key must be set together, with one key for each certificate")
	}
	all := make([]tls.Certificate, len(t.Certs))
	for i, file := range t.Certs {
		var err error
		if all[i], err = tls.LoadX509KeyPair(file, t.Keys[i]); err != nil {
			return nil, fmt.Errorf("tls-cert and tls-key: %s: %w", file, err)
		}
	}
	return all, nil
}

// Roots returns the authorities to trust for the directory, or nil for the system's.
func (a *ACME) Roots() (*x509.CertPool, error) {
	roots, err := readAuthorities(a.CAFile)
	return roots, prefixed("acme-ca", err)
}

// readAuthorities returns the certificates in a file, or nil if none is named.
func readAuthorities(file string) (roots *x509.CertPool, err error) {
	if file == "" {
		return roots, nil
	}
	pem, err := os.ReadFile(file)
	if roots = x509.NewCertPool(); err == nil && !roots.AppendCertsFromPEM(pem) {
		err = fmt.Errorf("%s holds no PEM certificate", file)
	}
	return roots, err
}
