package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"

	"mproxy/internal/rig"
)

// server is a cache under test.
type server struct {
	name  string
	start func(dir string) (*rig.Process, error)

	*rig.Process
	dir string
}

func (b *bench) mproxy(name string, flags ...string) *server {
	return &server{name: name, start: func(dir string) (*rig.Process, error) { return rig.Mproxy(b.binary, dir, b.origin.URL, flags...) }}
}

// peerServers returns the chosen peers with the given disk and memory. nginx has no
// memory cache of its own, and Varnish no second tier, so it gets both as one.
func (b *bench) peerServers(disk, memory int64, varnishStorage string) []*server {
	origin := b.origin.address()
	return slices.DeleteFunc([]*server{
		{name: "nginx", start: func(dir string) (*rig.Process, error) { return rig.NginxCache(dir, origin, disk, "") }},
		{name: "varnish", start: func(dir string) (*rig.Process, error) {
			if varnishStorage == "file" {
				return rig.Varnish(dir, origin, fmt.Sprintf("file,%s/storage,%d", dir, disk+memory))
			}
			return rig.Varnish(dir, origin, fmt.Sprint("malloc,", disk+memory))
		}},
		{name: "trafficserver", start: func(dir string) (*rig.Process, error) { return rig.TrafficServer(dir, origin, disk, memory) }},
	}, func(s *server) bool { return !slices.Contains(b.peers, s.name) })
}

// with starts servers, calls work, and then stops them and removes their files.
func (b *bench) with(servers []*server, work func() error) (err error) {
	defer func() {
		for _, s := range servers {
			if s.Process != nil {
				s.Stop()
			}
			s.Process, err = nil, errors.Join(err, os.RemoveAll(s.dir))
		}
	}()
	for _, s := range servers {
		if s.dir, err = os.MkdirTemp(b.dir, strings.Fields(s.name)[0]); err != nil {
			return err
		}
		if s.Process, err = s.start(s.dir); err != nil {
			return err
		}
	}
	return work()
}

var client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true}}

// fetch reads a path from a server, and returns its Cache-Status.
func (b *bench) fetch(s *server, path, userAgent string) (string, error) {
	req, err := http.NewRequestWithContext(b.ctx, http.MethodGet, s.URL()+path, nil)
	if err != nil {
		return "", err
	}
	req.Header.Set("User-Agent", userAgent)
	resp, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if _, err = io.Copy(io.Discard, resp.Body); err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s answered %s with %s", s.name, path, resp.Status)
	}
	return resp.Header.Get("Cache-Status"), err
}
