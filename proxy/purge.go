package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"mproxy/internal/rules"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// PurgeOrder says what to purge. It has exactly one of Prefix, Tag and Title.
type PurgeOrder struct {
	// Prefix is the start of a path and query, in which "*" stands for any text. If Exact is set, it is all of one as it stands.
	Prefix string `json:"prefix,omitempty"`
	// Host, if set, limits the purge to the origins that serve it.
	Host  string `json:"host,omitempty"`
	Exact bool   `json:"exact,omitempty"`
	Tag   string `json:"tag,omitempty"`
	// Title is a title's name, or the path or URL of one of its manifests.
	Title string `json:"title,omitempty"`
	// Kin has further names of that title, which TitleKin has returned on other nodes.
	Kin []segments.ID `json:"kin,omitempty"`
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

// MaxKin bounds PurgeOrder.Kin.
const MaxKin = 4096

// ErrBadPurge means that an order makes no sense.
var ErrBadPurge = errors.New("cannot purge")

// Check returns an ErrBadPurge unless the order can be carried out.
func (o PurgeOrder) Check() error {
	var problem string
	switch all := o.Prefix + o.Tag + o.Title; {
	case all != cmp.Or(o.Prefix, o.Tag, o.Title):
		problem = "give only one of a prefix, a tag and a title"
	case o.Tag+o.Title == "" && !strings.HasPrefix(o.Prefix, "/"):
		problem = `the prefix must be a URL or start with a slash; "/" purges everything`
	case o.Exact && o.Prefix == "":
		problem = "exact goes only with a prefix"
	case len(o.Kin) > MaxKin, len(o.Kin) > 0 && o.Title == "":
		problem = fmt.Sprintf("kin goes only with a title, and has at most %d names", MaxKin)
	case len(o.Tag) > object.MaxTagBytes:
		problem = fmt.Sprintf("a tag has at most %d bytes", object.MaxTagBytes)
	case strings.ContainsFunc(all, func(c rune) bool { return c < ' ' }):
		problem = "it has a control character"
	default:
		return nil
	}
	return fmt.Errorf("%w: %s", ErrBadPurge, problem)
}

// PurgeBy carries out an order on what is cached and being fetched, and returns once a restart cannot undo it.
func (p *Proxy) PurgeBy(ctx context.Context, order PurgeOrder) (PurgeResult, error) {
	if err := order.Check(); err != nil {
		return PurgeResult{}, err
	}
	// Facts are kept under hashes, so a purge cannot tell which are its own. Only a prefix resets what is known of whole families and servers.
	selections, widest := p.selectLabelled(order), evidence.URL
	if order.Prefix != "" {
		selections, widest = p.selectPrefix(order), evidence.Server
	}
	if selections == nil {
		return PurgeResult{}, ErrNoOrigin
	}
	if !order.DryRun {
		p.facts.Void(widest)
	}
	tally, err := p.store.Purge(ctx, store.Order{Selections: selections, Soft: order.Soft, DryRun: order.DryRun})
	if !order.DryRun { // A query may hold a token, so the log has the key.
		p.opts.Logger.Info("purged", "prefix", syntax.Path(selections[0].Prefix), "exact", order.Exact, "tag", order.Tag, "title", syntax.Path(order.Title),
			"host", order.Host, "soft", order.Soft, "bodies", tally.Bodies, "bytes", tally.Bytes, "durable", err == nil)
	}
	return PurgeResult(tally), err
}

// Purge drops every cached object and running fetch whose path and query start
// with prefix, or equal it if exact is set. It returns the number of bodies
// dropped, once a restart cannot bring them back.
func (p *Proxy) Purge(ctx context.Context, prefix string, exact bool) (int, error) {
	return p.PurgeHost(ctx, "", prefix, exact)
}

// PurgeHost is Purge for only the origins that serve a host, unless that is empty.
func (p *Proxy) PurgeHost(ctx context.Context, host, prefix string, exact bool) (int, error) {
	result, err := p.PurgeBy(ctx, PurgeOrder{Prefix: cmp.Or(prefix, "/"), Host: host, Exact: exact})
	if errors.Is(err, ErrBadPurge) { // No key can start with it.
		err = nil
	}
	return result.Bodies, err
}

// selectPrefix returns a selection for each key that the origins and the rules make of an order's prefix.
func (p *Proxy) selectPrefix(order PurgeOrder) (selections []store.Selection) {
	add := func(route *upstream.Route, key string) {
		i := slices.IndexFunc(selections, func(s store.Selection) bool { return s.Prefix == key })
		if i < 0 {
			i, selections = len(selections), append(selections, store.Selection{Prefix: key, Exact: order.Exact})
		}
		if order.Host != "" || order.Exact {
			selections[i].Scopes = append(selections[i].Scopes, route.Scope)
		}
	}
	routes := p.live.Load().routes
	for _, route := range routes {
		// An operator needs no token, but may paste a URL that has one.
		key := route.Settings.KeyRules.Split(route.Guard.Strip(order.Prefix)).Key
		if start, _, _ := strings.Cut(key, "*"); order.Host == "" || routes.Serves(route, order.Host, start) {
			add(route, key)
		}
	}
	if r, err := p.ownRequest(order.Host, order.Prefix, decide.ToWarm); err == nil { // Rules may give it another key or origin.
		add(r.Route, r.Key)
	}
	return selections
}

// selectLabelled returns the selections for an order's tag or title.
func (p *Proxy) selectLabelled(order PurgeOrder) []store.Selection {
	if order.Prefix != "" {
		return nil
	}
	host, name := segments.SplitURL(order.Title)
	host = cmp.Or(order.Host, host)
	var scopes, catalogues []segments.ID
	add := func(scope segments.ID) { // A tenant has a catalogue of its own.
		if catalogues = append(catalogues, scope, scope.With(segments.Hash(rules.HostName(host)))); order.Host != "" {
			scopes = append(scopes, scope)
		}
	}
	routes := p.live.Load().routes
	for _, route := range routes {
		if order.Host == "" || routes.Serves(route, host, "/") {
			add(route.Scope)
		}
	}
	names := []string{name}
	if r, err := p.ownRequest(host, cmp.Or(name, "/"), decide.ToWarm); err == nil { // Rules may give it another key, origin or title.
		add(r.Route.Scope)
		if p.filler.Locate(r); r.Place.Kind == segments.Playlist {
			names = append(names, syntax.Path(r.Key), r.Place.TitleName)
		}
	}
	if catalogues == nil {
		return nil
	} else if order.Tag != "" {
		return []store.Selection{{Labels: object.TagLabels(order.Tag), Scopes: scopes}}
	}
	var selections []store.Selection
	for _, name := range slices.Compact(slices.DeleteFunc(names, func(name string) bool { return name == "" })) {
		byLabel, byKey := p.store.Title(name, catalogues)
		byLabel.Scopes, byKey.Scopes = scopes, scopes
		if selections = append(selections, byLabel); strings.HasPrefix(name, "/") {
			selections = append(selections, byKey)
		}
	}
	if len(order.Kin) > 0 {
		selections = append(selections, store.Selection{Labels: p.store.WithKin(slices.Clone(order.Kin)), Scopes: scopes})
	}
	return selections
}
