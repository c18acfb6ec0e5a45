package replay

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"mproxy/internal/lab/accesslog"
	"mproxy/internal/rules"
	"mproxy/internal/syntax"
	"mproxy/segments"
)

// Config is what a replay takes from a configuration file.
type Config struct {
	Rules []rules.Rule
	// OneOrigin is set if every host goes to the same origin, and so shares its cache.
	OneOrigin bool
	// PathsIgnored is set if the general IgnorePath is the file's, which mproxy's own log has been through already.
	PathsIgnored bool
}

// ruler applies rules to the lines of logs, as the proxy would to their requests.
type ruler struct {
	*Config
	set     *rules.Set
	base    *rules.Resolved
	request rules.Request
	matches rules.Matches
	// dropped counts, by reason, the lines of the current log that would never reach the cache.
	dropped map[string]int64
	// needsAddress is set if a rule asks who the client is, and nameless counts the lines that do not say.
	needsAddress bool
	nameless     int64
}

func (l *loader) prepareRules() error {
	if l.Config == nil {
		return nil
	}
	all, err := rules.Compile(l.Config.Rules)
	if err != nil {
		return err
	}
	var general rules.Settings
	general.IgnoreQuery, general.IgnorePath = rules.To(l.Rules.Ignore), rules.To(l.Rules.IgnorePath)
	r := &ruler{Config: l.Config, base: rules.NewBase(&general), dropped: map[string]int64{}}
	var judged []rules.Rule
	for _, rule := range all.Rules() {
		if needs := unloggedCondition(&rule.Match); needs != "" {
			l.Input.UnjudgedRules = append(l.Input.UnjudgedRules, fmt.Sprintf("%s cannot be judged from a log, and is left out: it matches by %s", rule.Name, needs))
			continue
		}
		if keys := unloggedSettings(rule); keys != nil {
			l.Input.UnjudgedRules = append(l.Input.UnjudgedRules, fmt.Sprintf("%s cannot be judged from a log as to %s", rule.Name, strings.Join(keys, ", ")))
		}
		judged = append(judged, *rule)
		judged[len(judged)-1].AllowReferers = rules.Optional[[]string]{} // It would refuse every line.
		r.needsAddress = r.needsAddress || len(rule.Allow.Value)+len(rule.Deny.Value)+len(rule.Match.Client) > 0 || rule.Match.Not != nil && rule.Match.Not.Client != nil
	}
	r.set, err = rules.Compile(judged)
	l.ruler, l.said, l.Reader.ForRules = r, map[uint32]*segments.Said{}, true
	return err
}

// unloggedCondition names a condition that a log cannot settle, if a match has one.
func unloggedCondition(m *rules.Match) string {
	switch {
	case m == nil:
		return ""
	case m.Header != nil:
		return "header"
	case m.Scheme != nil:
		return "scheme"
	}
	return unloggedCondition(m.Not)
}

// unloggedSettings returns the keys of a rule that bear on hits, but that a replay cannot follow.
func unloggedSettings(r *rules.Rule) (keys []string) {
	fromViewer := func(text string) bool {
		return strings.Contains(text, "{header.") || strings.Contains(text, "{cookie.")
	}
	for key, isSet := range map[string]bool{
		"allow-referers": r.AllowReferers.IsSet, "token": r.Token.IsSet, "rate-limit": r.RateLimit.IsSet, "connection-limit": r.ConnectionLimit.IsSet,
		"key-headers": r.KeyHeaders.IsSet, "key-cookies": r.KeyCookies.IsSet, "drop-cookies": r.DropCookies.IsSet, "prefetch": r.Prefetch.IsSet,
		"lifetime": r.Lifetime.IsSet, "media-lifetime": r.MediaLifetime.IsSet, "override-lifetime": r.OverrideLifetime.IsSet, "no-live-cap": r.NoLiveCap.IsSet,
		"stale-while-revalidate": r.StaleWhileRevalidate.IsSet, "stale-if-error": r.StaleIfError.IsSet, "guess": r.Guess.IsSet,
		"ignore-origin-headers": r.IgnoreOriginHeaders.IsSet, "etags-differ": r.ETagsDiffer.IsSet, "exact-ranges": r.ExactRanges.IsSet,
		"rewrite": fromViewer(r.Rewrite.Value), "title": fromViewer(r.Title.Value), "position": fromViewer(r.Position.Value),
		"request-headers": slices.ContainsFunc(r.RequestHeaders, func(f rules.Field) bool { return fromViewer(f.Value) }),
	} {
		if isSet {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// apply gives an entry its key and its place by the rules. It reports false if the request would not reach the cache.
func (r *ruler) apply(record *accesslog.Record, e *entry) bool {
	logged, req := record.Ruling, &r.request
	*req = rules.Request{Method: http.MethodGet, Host: record.Host, Target: record.Target}
	if logged.Asked != "" {
		req.Target = logged.Asked + record.Target[len(syntax.Path(record.Target)):]
	}
	if r.needsAddress {
		address, err := netip.ParseAddr(logged.Address)
		if req.Client = address.Unmap(); err != nil {
			r.nameless++
		}
	}
	r.set.Match(req, &r.matches)
	ruled := r.matches.Over(r.base)
	if status, key := ruled.Refusal(req, 0); status != 0 && (key != "allow" || req.Client.IsValid()) {
		r.dropped["refused_by_rule"]++
		return false
	} else if ruled.Respond.Value.Status != 0 || ruled.Redirect.Value != "" {
		r.dropped["answered_by_rule"]++
		return false
	}
	if ruled.Bypass.Value {
		e.flags |= accesslog.Uncacheable
	}
	if r.matches.IsRewritten() && logged.Asked == "" {
		e.key = r.matches.Target
	}
	keyRules := ruled.KeyRules
	if logged.Part != "" || logged.Ours && r.PathsIgnored && ruled.SetBy("ignore-path") == "" {
		keyRules.IgnorePath = nil // A second cut could take the title out of the key.
	}
	e.key = keyRules.Split(e.key).Key
	if origin := ruled.Origin.Value; origin != "" || r.OneOrigin {
		if e.scope = segments.Hash(origin); ruled.ByHost {
			e.scope = e.scope.With(segments.Hash(rules.HostName(record.Host)))
		}
	}
	e.id, e.said = e.scope.With(segments.Hash(e.key+cmp.Or(partOf(logged), ruled.Part(req)))), nil
	if said := ruled.Said(req); said != (segments.Said{}) {
		e.said = &segments.Said{Kind: said.Kind, HasKind: said.HasKind, Title: strings.Clone(said.Title), Position: strings.Clone(said.Position)}
	}
	return true
}

// partOf returns what a logged part of the cache adds to a key.
func partOf(logged *accesslog.Ruling) string {
	if logged.Part == "" {
		return ""
	}
	return " for=" + logged.Part
}

// isPlacedBy reports whether a rule has given an object's position, so that nothing need be guessed.
func isPlacedBy(said *segments.Said) bool { return said != nil && said.Position != "" }

// countDropped moves the lines of a log that the rules have dropped from the used to the skipped.
func (r *ruler) countDropped(in *Input, name string) {
	if r == nil {
		return
	}
	for reason, count := range r.dropped {
		in.Used, in.Skipped[reason], in.FirstSkipped[reason] = in.Used-count, in.Skipped[reason]+count, cmp.Or(in.FirstSkipped[reason], name)
	}
	clear(r.dropped)
}

func (r *ruler) warn(in *Input) {
	if r != nil && r.nameless > 0 {
		in.UnjudgedRules = append(in.UnjudgedRules, fmt.Sprintf("allow, deny and client cannot be judged for the %d lines that have no client address", r.nameless))
	}
}
