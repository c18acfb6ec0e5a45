package doctor

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

// Finding is something that will cost hits.
type Finding struct {
	Kind    string `json:"kind"`
	Problem string `json:"problem"`
	Mend    string `json:"mend"`
	// Flags are the mend as arguments of serve, if it has any.
	Flags []string `json:"flags,omitempty"`
	// Rule is the mend as items of the YAML list of rules, if a rule can do it. It then takes the place of Flags.
	Rule string `json:"rule,omitempty"`
}

// evidence is two viewers' playbacks, and the answer to a request for a range.
type evidence struct {
	start            *url.URL
	one, other       *playback
	rangeStatus      int
	manifests, media group
	// cookieless is set if the title plays without cookies.
	cookieless bool
	// repeats are the responses to several requests for one segment.
	repeats []fetch
}

func (e *evidence) findings() []Finding {
	return slices.Concat(e.redirects(), e.queryTokens(), e.startToken(), e.pathTokens(), e.absoluteURLs(), e.cookies(), e.varies(), e.lifetimes(), e.manifestLifetimes(), e.validators(), e.ranges(), e.names())
}

func (p *playback) all() []fetch { return slices.Concat(p.manifests, p.media) }

// pairs returns the segments that both viewers played.
func (e *evidence) pairs() (pairs [][2]*url.URL) {
	for i := 0; i < min(len(e.one.media), len(e.other.media)) && e.one.first == e.other.first; i++ {
		pairs = append(pairs, [2]*url.URL{e.one.media[i].asked, e.other.media[i].asked})
	}
	return pairs
}

func (e *evidence) redirects() []Finding {
	hosts := map[string]bool{}
	for _, f := range e.one.all() {
		if f.URL.Host != f.asked.Host && f.asked.Host == e.start.Host {
			hosts[f.URL.Host] = true
		}
	}
	if len(hosts) == 0 {
		return nil
	}
	list := strings.Join(slices.Sorted(maps.Keys(hosts)), ",")
	return []Finding{{"redirects", "The origin redirects to " + list + ", so players would leave the proxy.",
		"Have mproxy follow the redirects, or make that host the origin.", []string{"--origin-follow-redirects", list}, ""}}
}

const unchecked = " A hit then skips the origin's check of it, so check it at the proxy, with jwt-keys, secure-link, edgeauth-keys or auth-request."

func (e *evidence) queryTokens() []Finding {
	names := map[string]bool{}
	for _, pair := range e.pairs() {
		for name, values := range pair[0].Query() {
			// One that changes from segment to segment may be what names them.
			steady := !slices.ContainsFunc(e.one.media, func(f fetch) bool { return f.asked.Path == pair[0].Path && f.asked.Query().Get(name) != values[0] })
			if steady && (pair[1].Query().Get(name) != values[0] || looksLikeToken(name, values[0])) {
				names[name] = true
			}
		}
	}
	if len(names) == 0 {
		return nil
	}
	list := strings.Join(slices.Sorted(maps.Keys(names)), ",")
	return []Finding{{"query-token", "The segments' URLs carry what looks like a token or a session (" + list + "), so each viewer would get a copy of their own.",
		"If it does not choose the content, leave it out of the cache key." + unchecked, []string{"--ignore-query", list},
		e.segmentRule("query-token", "ignore-query: "+yamlList(strings.Split(list, ",")))}}
}

// startToken is for one that the segments do not repeat.
func (e *evidence) startToken() []Finding {
	query := e.start.Query()
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(query)), func(name string) bool {
		return !looksLikeToken(name, query.Get(name)) || e.one.media[0].asked.Query().Has(name)
	})
	if len(names) == 0 {
		return nil
	}
	return []Finding{{Kind: "manifest-token", Problem: "The manifest's URL has what looks like a token (" + strings.Join(names, ",") + "), so each viewer's manifest comes from the origin. The segments are shared.",
		Mend: "Nothing, if the origin can bear that. Otherwise check it at the proxy, with jwt-keys, secure-link, edgeauth-keys or auth-request."}}
}

var sessionName = regexp.MustCompile(`(?i)^(x-amz-|x-goog-)|^(exp|expires?|policy)$|session`)

func looksLikeToken(name, value string) bool {
	return sessionName.MatchString(name) || syntax.LooksSecret(name, "") || strings.HasPrefix(value, "eyJ")
}

var tokenFolder = regexp.MustCompile(`(?i)^eyJ|(token|hmac|hdnt[sl]|exp|sig|session)\w*(=|%3D)`)

func (e *evidence) pathTokens() (found []Finding) {
	var patterns []string
	for _, pair := range e.pairs()[:min(len(e.pairs()), 1)] {
		one, other := strings.Split(pair[0].EscapedPath(), "/"), strings.Split(pair[1].EscapedPath(), "/")
		for i := min(len(one), len(other)) - 2; i > 0; i-- { // from the right, so that each leaves the next where it was
			if one[i] == other[i] && !tokenFolder.MatchString(one[i]) {
				continue
			}
			// Only this title is known, so the pattern must not take a folder from any other.
			pattern := fmt.Sprintf("^%s(/[^/]{%d,})/", strings.Repeat("/[^/]*", i-1), min(len(one[i]), len(other[i]), 20))
			found = append(found, Finding{"path-token", fmt.Sprintf("Folder %d of the segments' paths looks like a token or a session, so each viewer would get a copy of their own.", i),
				"Leave it out of the cache key, once you are sure that the pattern matches no title's name." + unchecked, []string{"--ignore-path", pattern}, ""})
			patterns = append(patterns, pattern) // The last rule wins, so it repeats the others.
			found[len(found)-1].Rule = e.segmentRule(fmt.Sprint("path-token-", i), "ignore-path: "+yamlList(patterns))
		}
	}
	return found
}

func (e *evidence) absoluteURLs() (found []Finding) {
	var own bool
	for _, f := range e.one.manifests {
		segments.EditURLs(f.body, func(reference string) string {
			u, err := url.Parse(reference)
			own = own || err == nil && u.Host == e.start.Host
			return reference
		})
	}
	if own {
		found = append(found, Finding{"absolute-urls", "The manifests name the origin in absolute URLs, so players would go round the proxy.",
			"Have mproxy point them at itself.", []string{"--rewrite-urls"}, ""})
	}
	all := e.one.all()
	for i, f := range all {
		if i > 0 && f.asked.Host != e.start.Host && f.asked.Host != all[min(i, len(e.one.manifests))-1].URL.Host {
			return append(found, Finding{Kind: "other-host", Problem: "The manifests send players to another host, " + f.asked.Host + ".",
				Mend: "Add it under origins in the configuration file, with a prefix of its own, and set rewrite-urls."})
		}
	}
	return found
}

func (e *evidence) ranges() []Finding {
	if e.rangeStatus == http.StatusPartialContent {
		return nil
	}
	return []Finding{{Kind: "ranges", Problem: "The origin ignores Range, so a seek into a file that is not cached fetches it from its start.",
		Mend: "Turn on range requests at the origin. It matters for whole MP4 files and byte-range playlists."}}
}

func (e *evidence) names() []Finding {
	listed := e.one.listed[:min(len(e.one.listed), 10)]
	if len(listed) < 2 || listed[0].URL == listed[1].URL {
		return nil
	}
	var rules segments.KeyRules
	for _, f := range e.queryTokens() {
		rules.Ignore = strings.Split(f.Flags[1], ",")
	}
	index := segments.NewIndex(segments.IndexOptions{})
	var before segments.Place
	for i, s := range listed {
		_, target := segments.SplitURL(s.URL)
		place := index.Locate(0, rules.Split(target).Key)
		if place.File == 0 || i > 0 && (place.File != before.File || place.Position <= before.Position) {
			return []Finding{{Kind: "names", Problem: "The segments' names do not tell their order, so mproxy can place them only once their manifest has passed through it, and compare cannot in another server's log.",
				Mend: "Send the manifests through mproxy too. If the names do hold a position, describe it with --segment-pattern."}}
		}
		before = place
	}
	return nil
}

// refreshes is for the players of a running proxy, since the origin cannot tell of them.
func refreshes(refreshing, requests int64) []Finding {
	if refreshing == 0 || refreshing*100 < requests {
		return nil
	}
	return []Finding{{"no-cache", fmt.Sprintf("Players sent no-cache or max-age=0 in %d of %d requests, each of which had to ask the origin.", refreshing, requests),
		"Disregard it. A browser sends it while its developer tools disable the cache.", []string{"--ignore-client-refresh"}, ""}}
}
