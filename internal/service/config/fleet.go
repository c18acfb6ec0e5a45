package config

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"mproxy/internal/service/fleet"
	"mproxy/proxy"
)

var (
	natsURL = Kind[string]{Name: "URL", Parse: parseNATSURL, Format: func(text string) string { return text }, Expand: readSecrets}
	nodeURL = Text("URL", func(text string) error {
		u, err := url.Parse(text)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.Scheme+"://"+u.Host != strings.TrimSuffix(text, "/") ||
			net.ParseIP(u.Hostname()).IsUnspecified() {
			return errors.New("give where other nodes reach this one's listener, with no path, such as http://10.0.0.5:8080")
		}
		return nil
	})
	soundName = regexp.MustCompile(`^[\w.:-]{1,100}$`)
	nodeName  = Text("NAME", func(text string) error {
		if !soundName.MatchString(text) {
			return fmt.Errorf("%q is not a node's name; use up to 100 letters, digits, dots, colons, hyphens and underscores", text)
		}
		return nil
	})
)

// parseNATSURL checks a server's URL. An error never repeats it, since it may hold a password.
func parseNATSURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || !slices.Contains([]string{"nats", "tls"}, u.Scheme) || u.Hostname() == "" || strings.Trim(u.Path, "/")+u.RawQuery != "" ||
		u.Port() != "" && checkAddress(u.Host) != nil {
		return "", errors.New("give a NATS server as nats://HOST:PORT or tls://HOST:PORT, with USER:PASSWORD@ or TOKEN@ before the host if it needs one")
	}
	return text, nil
}

func fleetFlags(flags *pflag.FlagSet, f *fleet.Options) {
	file := Text("FILE", nil)
	flags.Var(natsURL.ListAt(&f.URLs), "fleet", "NATS servers through which nodes act as one cache, such as nats://10.0.0.2:4222")
	flags.Var(Secret.At(&f.Secret), "fleet-secret", "secret that all nodes of the fleet share")
	flags.Var(nodeName.At(&f.Name), "node-name", "this node's name, which Cache-Status then gives; without it, the fleet uses the host's name and the port")
	flags.Var(nodeURL.At(&f.URL), "node-url", "where peers reach this node; without it, --listen, or the address that reaches NATS")
	flags.Var(file.At(&f.Credentials), "fleet-credentials", "NATS .creds file, or file with an NKey seed")
	flags.Var(file.At(&f.CA), "fleet-ca", "PEM file of the authorities that sign the NATS servers' certificates")
	flags.Var(file.At(&f.Cert), "fleet-cert", "PEM file of this node's certificate for NATS")
	flags.Var(file.At(&f.Key), "fleet-key", "PEM file of that certificate's key")
	flags.Var(Count(0, 5).At(&f.Replicas), "fleet-replicas", "NATS servers that keep the purges; with 0, three in a cluster and otherwise one")
}

// checkFleet checks the fleet's settings as a whole.
func (s *Settings) checkFleet() error {
	switch f := &s.Fleet; {
	case len(f.URLs) == 0 && f.Secret+f.URL+f.Credentials+f.CA+f.Cert+f.Key != "":
		return errors.New("fleet-secret, node-url and the settings for NATS go with fleet; give --fleet nats://HOST:PORT, or leave them out")
	case len(f.URLs) == 0:
		return nil
	case f.Secret == "":
		return errors.New("fleet needs fleet-secret, the same on every node; try: openssl rand -hex 16")
	case (f.Cert == "") != (f.Key == ""):
		return errors.New("fleet-cert and fleet-key go together")
	case s.Listen[0] == Off && f.URL == "":
		return errors.New("listen is off, so set node-url to where peers reach tls-listen, by a name on its certificate")
	}
	return s.Fleet.Check()
}

// NodeName returns node-name, or else a name that stays the same from one start to the next.
func (s *Settings) NodeName() string {
	host, _ := os.Hostname() // The port alone will do for one machine.
	address := s.Listen[0]
	if address == Off {
		address = s.TLS.Listen[0]
	}
	ip, port, _ := net.SplitHostPort(address)
	if port == "0" {
		port = fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(s.CacheDir)))
	}
	if parsed := net.ParseIP(ip); parsed != nil && !parsed.IsUnspecified() && ip != "127.0.0.1" { // Nodes on one machine may share a port.
		host += "-" + ip
	}
	return cmp.Or(s.Fleet.Name, host+":"+port)
}

// FleetOptions returns the options of a node with a proxy's options, but for its logger and version.
func (s *Settings) FleetOptions(opts *proxy.Options) fleet.Options {
	f := s.Fleet
	f.Name = s.NodeName()
	if i := slices.IndexFunc(opts.Disks, func(d proxy.Disk) bool { return d.Size > 0 }); i >= 0 {
		f.Folder = opts.Disks[i].Path
	}
	return f
}

// FleetServers returns the NATS servers without their credentials.
func (s *Settings) FleetServers() (servers []string) {
	for _, text := range s.Fleet.URLs {
		if u, err := url.Parse(text); err == nil {
			servers = append(servers, u.Scheme+"://"+u.Host)
		}
	}
	return servers
}
