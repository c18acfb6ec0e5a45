package proxy

import (
	"context"
	"errors"
	"slices"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
)

// PurgeOrder says what to purge. It has exactly one of Prefix, Tag and Title.
type PurgeOrder struct {
	// Prefix is the start of a path and query, or all of it if Exact is set.
	Prefix string `json:"prefix,omitempty"`
	// Host, if set, limits the purge to the origins that serve it.
	Host  string `json:"host,omitempty"`
	Exact bool   `json:"exact,omitempty"`
	Tag   string `json:"tag,omitempty"`
	// Title is a title's name, or the path or URL of one of its manifests.
	Title string `json:"title,omitempty"`
	// Soft marks the bodies stale and keeps them. DryRun only reports what would be purged.
	Soft   bool `json:"soft,omitempty"`
	DryRun bool `json:"dry_run,omitempty"`
}

// PurgeResult is what a purge has removed or marked, or what it would.
type PurgeResult struct {
	Bodies int   `json:"bodies"`
	Bytes  int64 `json:"bytes"`
	// Sample has the keys of a few of the bodies.
	Sample []string `json:"sample,omitempty"`
}

// PurgeBy carries out an order, and returns once a restart cannot undo it.
func (p *Proxy) PurgeBy(ctx context.Context, order PurgeOrder) (PurgeResult, error) {
	if order.Tag != "" || order.Title != "" || order.DryRun {
		return PurgeResult{}, errors.ErrUnsupported
	}
	n, err := p.PurgeHost(ctx, order.Host, order.Prefix, order.Exact)
	return PurgeResult{Bodies: n}, err
}

// Purge drops every cached object and running fetch whose path and query start
// with prefix, or equal it if exact is set. It returns the number of bodies
// dropped, once a restart cannot bring them back.
func (p *Proxy) Purge(ctx context.Context, prefix string, exact bool) (int, error) {
	return p.PurgeHost(ctx, "", prefix, exact)
}

// PurgeHost is Purge for only the origins that serve a host, unless that is empty.
func (p *Proxy) PurgeHost(ctx context.Context, host, prefix string, exact bool) (int, error) {
	var selections []store.Selection
	add := func(route *upstream.Route, key string) {
		i := slices.IndexFunc(selections, func(s store.Selection) bool { return s.Prefix == key })
		if i < 0 {
			i, selections = len(selections), append(selections, store.Selection{Prefix: key, Exact: exact})
		}
		if host != "" || exact {
			selections[i].Scopes = append(selections[i].Scopes, route.Scope)
		}
	}
	routes := p.live.Load().routes
	for _, route := range routes {
		// An operator needs no token, but may paste a URL that has one.
		key := route.Settings.KeyRules.Split(route.Guard.Strip(prefix)).Key
		if host == "" || routes.Serves(route, host, key) {
			add(route, key)
		}
	}
	if r, err := p.ownRequest(host, prefix, decide.ToWarm); err == nil { // Rules may give it another key or origin.
		add(r.Route, r.Key)
	}
	if selections == nil {
		return 0, ErrNoOrigin
	}
	p.facts.Clear()
	var total int
	var errs []error
	for _, sel := range selections {
		n, err := p.store.Purge(ctx, sel)
		total, errs = total+n, append(errs, err)
	}
	return total, errors.Join(errs...)
}
