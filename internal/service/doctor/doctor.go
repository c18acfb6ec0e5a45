// Package doctor plays a title from its origin, and finds what would cost a cache its hits.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"mproxy/internal/service/admin"
	"mproxy/internal/service/config"
	"mproxy/internal/sigv4"
	"mproxy/proxy"
)

// Options say how to reach the origin.
type Options struct {
	// Flags are serve's for the origin: its headers, its CA and its bucket's settings.
	Flags []string
	// Status, if set, is that of a running proxy, for what its players send.
	Status *admin.Status
}

// Report is what was found.
type Report struct {
	Manifests int       `json:"manifests"`
	Segments  int       `json:"segments"`
	Live      bool      `json:"live"`
	Findings  []Finding `json:"findings"`
	// Serve is the arguments of serve with the findings' flags, but for the origin's headers and keys.
	Serve []string `json:"serve"`
	// Rules has all the findings' rules, as YAML for a configuration file.
	Rules string `json:"rules,omitempty"`
	// Hits are the segments that a second viewer got from a trial proxy without the mends, and MendedHits with them.
	Hits       int `json:"hits"`
	MendedHits int `json:"mended_hits"`
	// ManifestHits and MendedManifestHits are the same for manifests.
	ManifestHits       int `json:"manifest_hits"`
	MendedManifestHits int `json:"mended_manifest_hits"`
}

// Examine plays the start of a title as two viewers, first directly and then through a proxy of its own.
func Examine(ctx context.Context, start *url.URL, opts Options) (*Report, error) {
	r := &Report{Serve: []string{"--origin", start.Scheme + "://" + start.Host}, Findings: []Finding{}}
	plain, err := trialOptions(slices.Concat(r.Serve, opts.Flags))
	if err != nil {
		return nil, err
	}
	origin := &plain.Origins[0]
	var signer *sigv4.Signer
	if origin.S3Region != "" {
		if signer, err = sigv4.New(origin.S3Region, origin.S3Credentials); err != nil {
			return nil, err
		}
		r.Serve = append(r.Serve, "--origin-s3-region", origin.S3Region)
		if profile := origin.S3Credentials.Profile; profile != "" {
			r.Serve = append(r.Serve, "--origin-s3-profile", profile)
		}
	}
	e, err := gather(ctx, start, func() *viewer {
		v := newViewer(start, origin.Header, origin.TLS)
		if signer != nil {
			v.client.Transport = signingTransport{v.client.Transport, start.Host, signer}
		}
		return v
	})
	if err != nil {
		return nil, err
	}
	r.Manifests, r.Segments, r.Live, r.Findings = len(e.one.manifests), len(e.one.media), e.one.live, append(r.Findings, e.findings()...)
	if opts.Status != nil {
		r.Findings = append(r.Findings, refreshes(opts.Status.Refreshes, opts.Status.Requests)...)
	}
	// The second trial has the rules, and flags only for what no rule can mend.
	mends := slices.Concat(r.Serve, opts.Flags)
	bare := len(mends)
	for _, f := range r.Findings {
		r.Serve, r.Rules = append(r.Serve, f.Flags...), r.Rules+f.Rule
		if f.Rule == "" {
			mends = append(mends, f.Flags...)
		}
	}
	r.Hits, r.ManifestHits, err = e.try(ctx, plain)
	if err == nil && len(r.Findings) == 0 && r.Hits < r.Segments && !r.Live {
		r.Findings = []Finding{{Kind: "unexplained", Problem: "A second viewer still missed, for no reason that doctor knows.",
			Mend: "Play the title through mproxy, and ask mproxy explain about a segment that misses."}}
	}
	if r.MendedHits, r.MendedManifestHits = r.Hits, r.ManifestHits; err != nil || len(mends) == bare && r.Rules == "" {
		return r, err
	}
	mended, err := trialOptions(mends)
	if err == nil && r.Rules != "" {
		mended.Rules, err = config.ParseRules(r.Rules)
		r.Rules = "rules:\n" + r.Rules
	}
	if err == nil {
		r.MendedHits, r.MendedManifestHits, err = e.try(ctx, mended)
	}
	return r, err
}

func gather(ctx context.Context, start *url.URL, arrive func() *viewer) (e *evidence, err error) {
	e, first := &evidence{start: start}, arrive()
	if e.one, err = first.play(ctx, start.String(), nil); err != nil {
		return nil, err
	}
	time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second))) // so that a token made from the time differs
	if e.other, err = arrive().play(ctx, start.String(), e.one); err != nil {
		return nil, fmt.Errorf("for a second viewer: %w", err)
	}
	ranged, _ := first.get(ctx, e.one.media[len(e.one.media)-1].asked.String(), 1, 16) // a refusal is an answer
	e.rangeStatus = ranged.status
	e.probe(ctx, first, arrive)
	return e, nil
}

// trialOptions reads serve's flags for a cache that keeps all that it may, in memory.
func trialOptions(args []string) (proxy.Options, error) {
	var settings config.Settings
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	settings.Flags(flags)
	if err := flags.Parse(append(args, "--disk-size=0", "--policy=lru+lru", "--savings=false")); err != nil {
		return proxy.Options{}, err
	}
	opts, err := settings.Proxy()
	opts.Logger = slog.New(slog.DiscardHandler)
	return opts, err
}

// try returns how many segments and manifests a later viewer gets from the cache.
func (e *evidence) try(ctx context.Context, opts proxy.Options) (media, manifests int, err error) {
	p, err := proxy.New(opts)
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, p.Shutdown(ctx)) }()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, 0, err
	}
	go func() { _ = p.Serve(ln) }() // it ends with Shutdown
	through := *e.start
	through.Scheme, through.Host = "http", ln.Addr().String()
	var played *playback
	for i := range 3 { // The second playback may be spent on second opinions.
		v := newViewer(&through, nil, opts.Origins[0].TLS)
		v.differ(slices.Concat(e.manifests.vary, e.media.vary), i)
		if played, err = v.play(ctx, through.String(), played); err != nil {
			return 0, 0, ctx.Err() // a title that does not play gets no hits
		}
		if i > 0 { // A live one may expire between any two viewers.
			manifests = max(manifests, countHits(played.manifests, through.Host))
		}
	}
	return countHits(played.media, through.Host), manifests, nil
}

func countHits(fetches []fetch, proxyHost string) (hits int) {
	for _, f := range fetches {
		members := strings.Split(f.header.Get("Cache-Status"), ",")
		if f.URL.Host == proxyHost && strings.Contains(members[len(members)-1], "mproxy; hit") {
			hits++
		}
	}
	return hits
}
