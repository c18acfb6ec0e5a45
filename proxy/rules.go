package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"mproxy/internal/rules"
	"mproxy/proxy/internal/access"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/limit"
	"mproxy/proxy/internal/upstream"
	"mproxy/proxy/internal/wire"
)

// This file applies the rules that act before the cache is looked at.

// Rule gives some settings to the requests that it matches. docs/rules.md describes each key.
type Rule = rules.Rule

// These are the parts of a rule.
type (
	// Match selects requests.
	Match = rules.Match
	// Field is a header field, whose value may have placeholders.
	Field = rules.Field
	// Optional is a setting that a rule may leave as it is.
	Optional[T any] = rules.Optional[T]
	// Answer is a fixed reply.
	Answer = rules.Answer
	// Rate is a number of requests in a time.
	Rate = rules.Rate
	// StatusRange includes both its ends.
	StatusRange = rules.StatusRange
)

// To returns a rule's setting that has a value.
func To[T any](value T) Optional[T] { return rules.To(value) }

// A player asks for a few manifests and segments at once when it starts. So unless a rule says otherwise, an
// address may make startingBurst requests at once, and a reply's first startingBytes go out at full speed.
const startingBurst, startingBytes = 20, 1 << 20

// bindRules checks what the rules say of origins, and gives each route the guards that they name.
func (r *reloadable) bindRules() error {
	var errs []error
	for _, rule := range r.rules.Rules() {
		where := cmp.Or(rule.Source, rule.Name)
		if name := rule.Origin.Value; name != "" && r.routes.Named(name) == nil {
			errs = append(errs, fmt.Errorf("%s: origin: no origin has the name or the URL %q", where, name))
		}
		if len(rule.Token.Value) == 0 {
			continue
		}
		var bound bool
		var err error
		for _, route := range r.routes {
			var guard *access.Guard
			if guard, err = route.Guard.Only(rule.Token.Value); err == nil {
				if bound = true; route.Guards == nil {
					route.Guards = map[string]*access.Guard{}
				}
				route.Guards[strings.Join(rule.Token.Value, ",")] = guard
			}
		}
		if !bound {
			errs = append(errs, fmt.Errorf("%s: token: %w", where, err))
		}
	}
	return errors.Join(errs...)
}

// resolve gives a request its route and its settings. It has no route if no origin takes it, and then no settings unless there are rules.
func (r *reloadable) resolve(x *exchange) {
	x.ownHeader = x.Header
	x.seen = rules.Request{Method: x.Method, Scheme: x.seen.Scheme, Host: x.Host, Target: x.Target, Header: &x.ownHeader, Client: x.Address, ID: x.ID}
	r.rules.Match(&x.seen, &x.matches)
	if x.Rules = x.matches.Routing; x.Rules != nil && x.Rules.Origin.Value != "" {
		x.Route = r.routes.Named(x.Rules.Origin.Value)
	} else {
		x.Route = r.route(x.Host, x.matches.Target)
	}
	if x.Route != nil {
		x.Rules = x.matches.Over(x.Route.Settings)
		x.corsOrigins = x.Rules.CORSOrigins.Value
	}
}

// chooseGuard sets the guard that admits the request. It reports false if a rule asks for a token that the origin has no keys for.
func (x *exchange) chooseGuard() (known bool) {
	if x.guard, known = x.guardOf(x.Rules); known && x.matches.IsRewritten() && x.guard.IsOpen() {
		x.guard, known = x.guardOf(x.matches.OfNewPath(x.Route.Settings))
	}
	return known
}

// guardOf returns the guard that some settings ask for.
func (x *exchange) guardOf(ruled *rules.Resolved) (guard *access.Guard, known bool) {
	if len(ruled.Token.Value) == 0 {
		return x.Route.Guard, true
	}
	guard, known = x.Route.Guards[strings.Join(ruled.Token.Value, ",")]
	return guard, known
}

// passes reports whether some settings let a request through. If they do not, it has replied.
func (x *exchange) passes(ruled *rules.Resolved) bool {
	if !ruled.Refuses || x.isPreflight() && len(x.corsOrigins) > 0 {
		return true
	}
	status, key := ruled.Refusal(&x.seen, x.Length)
	if status == 0 {
		return true
	}
	var fields string
	if status == http.StatusMethodNotAllowed {
		fields = "Allow: " + strings.ToUpper(strings.Join(ruled.AllowMethods.Value, ", ")) + "\r\n"
	}
	x.Rules = ruled
	return x.refuseByRule(status, key, fields)
}

// rewrite gives a request, whose tokens have been taken out, its new target. It reports whether that can be sent.
func (x *exchange) rewrite() bool {
	if x.seen.Target = x.Target; !x.matches.IsRewritten() {
		return true
	}
	x.Target = x.matches.Rewrite(&x.seen)
	return strings.HasPrefix(x.Target, "/") && hasSoundCharacters(x.Target) && !upstream.HasDotSegment(x.Target)
}

// enforce applies the rules that refuse, limit or answer a request. It reports false once it has replied.
func (p *Proxy) enforce(x *exchange) bool {
	ruled := x.Rules
	if !x.passes(ruled) || x.matches.IsRewritten() && x.Route != nil && !x.passes(x.matches.OfNewPath(x.Route.Settings)) {
		return false
	}
	if rate := ruled.RateLimit.Value.PerSecond(); rate > 0 {
		burst := cmp.Or(ruled.RateBurst.Value, max(int(2*rate), startingBurst))
		if wait := p.limits.Allow(limit.KeyOf(ruled.SetBy("rate-limit"), x.Address), rate, burst, x.start); wait > 0 {
			return x.refuseByRule(http.StatusTooManyRequests, "rate-limit", "Retry-After: "+strconv.Itoa(int(math.Ceil(wait.Seconds())))+"\r\n")
		}
	}
	if most := ruled.ConnectionLimit.Value; most > 0 {
		key := limit.KeyOf(ruled.SetBy("connection-limit"), x.Address)
		if !p.limits.Enter(key, most) {
			return x.refuseByRule(http.StatusTooManyRequests, "connection-limit", "Retry-After: 1\r\n")
		}
		x.counted = &key
	}
	if most := ruled.MaxBodySize.Value; most > 0 && x.Length < 0 {
		x.Body = &boundedBody{x.Body, most}
	}
	switch answer := ruled.Respond.Value; {
	case answer.Status != 0:
		x.answer(answer.Status, answer.Body, "")
	case ruled.Redirect.Value != "":
		status, location := ruled.Location(&x.seen)
		x.answer(status, "", location)
	default:
		return true
	}
	return false
}

// refuseByRule sends a refusal, and returns false. The log names the rule, which the viewer is not told.
func (x *exchange) refuseByRule(status int, key, fields string) bool {
	x.refuseWith(status, strings.ToLower(http.StatusText(status)), fields)
	x.result.refusal = key + " in " + x.Rules.SetBy(key)
	return false
}

// answer sends a rule's own reply.
func (x *exchange) answer(status int, body, location string) {
	x.fields, x.result.status = x.fields[:0], status
	x.field("Date", x.start.UTC().Format(http.TimeFormat))
	if body != "" {
		x.field("Content-Type", "text/plain; charset=utf-8")
	}
	if location != "" {
		x.field("Location", location)
	}
	if len(x.corsOrigins) > 0 {
		x.allowSite()
	}
	x.finishFields(x.Place.Kind, status, "NONE")
	x.Out.Head(status, x.fields, int64(len(body)))
	if x.Method != http.MethodHead && wire.HasBody(status) {
		n, _ := io.WriteString(x.Out, body) // The viewer may have gone.
		x.result.sent = int64(n)
	}
	x.Out.Finish()
}

// bodyWriter returns where the reply's body goes, at the rate that the rules allow.
func (x *exchange) bodyWriter() wire.Writer {
	if rate := x.Rules.ReplyRate.Value; rate > 0 && x.Purpose == decide.ForViewer && x.From == nil {
		burst := x.Rules.ReplyBurst
		if !burst.IsSet {
			burst.Value = startingBytes
		}
		return limit.Pace(x.Out, rate, burst.Value)
	}
	return x.Out
}

var errBodyTooLarge = fmt.Errorf("%w: it is larger than a rule allows", wire.ErrViewer)

// boundedBody fails once a body of unknown length has passed its limit.
type boundedBody struct {
	io.Reader
	left int64
}

func (b *boundedBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if b.left -= int64(n); b.left < 0 {
		return 0, errBodyTooLarge
	}
	return n, err
}

// mayPrefetch reports whether any request may be prefetched for.
func (r *reloadable) mayPrefetch() bool {
	return slices.ContainsFunc(r.routes, func(r *upstream.Route) bool { return r.Settings.Prefetch.Value }) ||
		slices.ContainsFunc(r.rules.Rules(), func(r *Rule) bool { return r.Prefetch.Value })
}
