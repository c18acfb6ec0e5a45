package rules

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

// Resolved is the settings of the requests that one combination of rules matches. It does not change.
type Resolved struct {
	RequestSettings
	// KeyRules has IgnoreQuery, KeepQuery and IgnorePath.
	KeyRules segments.KeyRules
	// Names are those of the rules, joined by commas.
	Names string
	// ByHost is set if each host has a catalogue of its own, as the tenants of one origin do.
	ByHost bool
	// Refuses is set if Refusal has anything to check.
	Refuses bool

	// rules starts with the settings that hold before any rule, as a rule without a name.
	rules []*compiled
	// setBy has the last rule to set each key.
	setBy                                    map[string]*compiled
	rewrite, redirect, title, position, tags template
	requestHeaders                           []fieldTemplate
	// shaping describes what the rules do to a request on its way to the origin, and to its key. part is Part's answer if that is fixed.
	shaping, part string

	combinations *memo[string, Resolved]
	responses    *memo[responseKey, Response]
	// onlyResponse is set if every response has the same settings.
	onlyResponse *Response
}

type fieldTemplate struct {
	name string
	template
}

// NewBase returns the settings that hold before any rule. Its response headers are for every status, and have no placeholders.
func NewBase(settings *Settings) *Resolved {
	base := resolve([]*compiled{{Rule: Rule{Match: Match{Status: []StatusRange{{0, 999}}}, Settings: *settings}, matcher: &matcher{}}})
	base.combinations = newMemo[string, Resolved]()
	return base
}

func resolve(rules []*compiled) *Resolved {
	r := &Resolved{rules: rules, setBy: map[string]*compiled{}, responses: newMemo[responseKey, Response]()}
	for _, c := range rules {
		if c.IgnoreQuery.IsSet { // The two say the same thing in opposite ways, so the later counts.
			r.KeepQuery = Optional[[]string]{}
		}
		overlay(&r.RequestSettings, &c.RequestSettings, func(key string) { r.setBy[key] = c })
		r.requestHeaders = withFields(r.requestHeaders, c.RequestHeaders, c)
		r.ByHost = r.ByHost || c.Match.Host != nil && c.RequestHeaders != nil
	}
	r.Names = strings.Join(mapped(rules[1:], func(c *compiled) string { return c.Name }), ",")
	r.KeyRules = segments.KeyRules{Ignore: r.IgnoreQuery.Value, IgnorePath: r.IgnorePath.Value}
	if r.KeepQuery.IsSet {
		r.KeyRules.Ignore, r.KeyRules.Keep = []string{"*"}, r.KeepQuery.Value
	}
	r.rewrite, r.redirect = newTemplate(r.Rewrite.Value, r.setBy["rewrite"]), newTemplate(r.Redirect.Value, r.setBy["redirect"])
	r.title, r.position = newTemplate(r.Title.Value, r.setBy["title"]), newTemplate(r.Position.Value, r.setBy["position"])
	r.tags = newTemplate(strings.Join(r.Tags.Value, " "), r.setBy["tags"])
	r.ByHost = r.ByHost || slices.ContainsFunc(r.requestHeaders, func(f fieldTemplate) bool { return f.uses("host") })
	r.Refuses = len(r.Allow.Value)+len(r.Deny.Value)+len(r.AllowMethods.Value)+len(r.AllowReferers.Value) > 0 || r.MaxBodySize.Value > 0
	r.describeShaping()
	if !slices.ContainsFunc(rules[1:], func(c *compiled) bool { return !isZero(&c.ResponseSettings) }) {
		r.onlyResponse = r.resolveResponse(responseKey{})
	}
	return r
}

// withFields returns templates for some fields, after the earlier ones that they do not replace.
func withFields(earlier []fieldTemplate, fields []Field, rule *compiled) []fieldTemplate {
	all := slices.DeleteFunc(slices.Clone(earlier), func(e fieldTemplate) bool {
		return slices.ContainsFunc(fields, func(f Field) bool { return strings.EqualFold(f.Name, e.name) })
	})
	for _, f := range fields {
		t := template{parts: []part{{text: f.Value}}}
		if rule.Name != "" {
			t = newTemplate(f.Value, rule)
		}
		all = append(all, fieldTemplate{http.CanonicalHeaderKey(f.Name), t})
	}
	return all
}

func (r *Resolved) describeShaping() {
	for _, s := range settingsOf(&r.RequestSettings) {
		shapes := slices.Contains([]string{"ignore-query", "keep-query", "ignore-path", "key-headers", "key-cookies", "drop-cookies"}, s.Key)
		if shapes && s.IsSet() && r.SetBy(s.Key) != "" {
			r.shaping += s.Key + s.String()
		}
	}
	varies := len(r.KeyHeaders.Value)+len(r.KeyCookies.Value) > 0
	for _, f := range r.requestHeaders {
		if varies = varies || f.varies(); f.varies() || len(f.parts) == 1 || f.hasText() {
			r.shaping += fmt.Sprintf("%s%q", f.name, f.parts)
		}
	}
	if r.shaping != "" && !varies {
		r.part = digest([]byte(r.shaping))
	}
}

// digest is a hash in which nobody can find a collision, so that a viewer cannot choose another's part of the cache.
func digest(text []byte) string {
	sum := sha256.Sum256(text)
	return " for=" + base64.RawURLEncoding.EncodeToString(sum[:15])
}

// SetBy returns the name of the last rule to set a key. It is empty if none has.
func (r *Resolved) SetBy(key string) string {
	if c := r.setBy[key]; c != nil {
		return c.Name
	}
	return ""
}

// Part returns what is added to a request's key, starting with a space, or nothing. Requests that the rules shape
// differently have different parts, so a body is never served under another meaning than it was fetched with.
func (r *Resolved) Part(req *Request) string {
	if r.shaping == "" || r.part != "" {
		return r.part
	}
	text := []byte(r.shaping)
	for _, f := range r.requestHeaders {
		if f.varies() {
			text = fmt.Appendf(text, "%q", f.text(req))
		}
	}
	for _, name := range r.KeyHeaders.Value {
		text = fmt.Appendf(text, "%q", req.fields(http.CanonicalHeaderKey(name)))
	}
	for _, name := range r.KeyCookies.Value {
		text = fmt.Appendf(text, "%q", req.cookies(name))
	}
	return digest(text)
}

// OriginFields returns the fields to set in the request to the origin, or with an empty value to remove.
func (r *Resolved) OriginFields(req *Request) []Field { return fill(r.requestHeaders, req) }

func fill(fields []fieldTemplate, req *Request) []Field {
	return mapped(fields, func(f fieldTemplate) Field { return Field{f.name, strings.TrimSpace(f.text(req))} })
}

// KeptCookies returns a Cookie field without the cookies that are dropped.
func (r *Resolved) KeptCookies(line string) string {
	return strings.TrimSpace(strings.Join(slices.DeleteFunc(strings.Split(line, ";"), func(cookie string) bool {
		name, _, _ := strings.Cut(strings.TrimSpace(cookie), "=")
		return !slices.Contains(r.KeyCookies.Value, name) && slices.ContainsFunc(r.DropCookies.Value, func(glob string) bool { return MatchesGlob(glob, name) })
	}), ";"))
}

// Location returns where a request is redirected to, and with which status. As in nginx, the query stays unless the rule gives one.
func (r *Resolved) Location(req *Request) (status int, location string) {
	return cmp.Or(r.RedirectStatus.Value, http.StatusFound), r.redirect.target(req)
}

func (t template) target(req *Request) string {
	if query := req.query(); query != "" && !slices.ContainsFunc(t.parts, func(p part) bool { return strings.ContainsAny(p.text, "?#") }) {
		return t.url(req) + "?" + query
	}
	return t.url(req)
}

// Said returns what the rules say that a request's URL is.
func (r *Resolved) Said(req *Request) segments.Said {
	return segments.Said{Kind: kinds[r.Kind.Value], HasKind: r.Kind.Value != "", Title: r.title.text(req), Position: r.position.text(req)}
}

// TagsOf returns the tags that the rules give a request's response, with spaces between them.
func (r *Resolved) TagsOf(req *Request) string { return r.tags.text(req) }

// Refusal returns the status with which a request is refused and the key that says so, or else zero. length is that of its body, or -1.
func (r *Resolved) Refusal(req *Request, length int64) (status int, key string) {
	switch methods := r.AllowMethods.Value; {
	case anyNetwork(r.Deny.Value, req.Client):
		return http.StatusForbidden, "deny"
	case len(r.Allow.Value) > 0 && !anyNetwork(r.Allow.Value, req.Client):
		return http.StatusForbidden, "allow"
	case len(methods) > 0 && !slices.ContainsFunc(methods, func(m string) bool {
		return strings.EqualFold(m, req.Method) || req.Method == http.MethodHead && strings.EqualFold(m, http.MethodGet)
	}):
		return http.StatusMethodNotAllowed, "allow-methods"
	case len(r.AllowReferers.Value) > 0 && !r.allowsReferer(req):
		return http.StatusForbidden, "allow-referers"
	case r.MaxBodySize.Value > 0 && length > r.MaxBodySize.Value:
		return http.StatusRequestEntityTooLarge, "max-body-size"
	}
	return 0, ""
}

func (r *Resolved) allowsReferer(req *Request) bool {
	referer := strings.Join(req.fields("Referer"), " ")
	host, _ := segments.SplitURL(syntax.Path(strings.NewReplacer("#", "/", `\`, "/").Replace(referer)))
	host = safeHost(HostName(host))
	return slices.ContainsFunc(r.AllowReferers.Value, func(glob string) bool {
		if glob == "none" {
			return referer == ""
		}
		return host != "" && MatchesGlob(strings.ToLower(glob), host)
	})
}
