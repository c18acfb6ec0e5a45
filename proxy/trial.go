package proxy

import (
	"fmt"
	"net/http"
	"net/netip"
	"strings"

	"mproxy/internal/rules"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/rawheader"
	"mproxy/proxy/internal/upstream"
)

// TrialRequest is a request to try against the settings. Target is its raw path and query.
type TrialRequest struct {
	Method, Scheme, Host, Target string
	Header                       http.Header
	Client                       netip.Addr
}

// Trial is what the settings make of a request. It has no credential, and no value of a header that may be one.
type Trial struct {
	// Rules are those that match.
	Rules []*Rule
	// Answer says how the proxy would reply by itself. If it is empty, there is an Origin, a Target and a Key.
	Answer, Origin, Target, Key string
	// NeedsToken is set if the viewer must be admitted first. No token is checked.
	NeedsToken bool
	Settings   []rules.Section
}

// Try resolves a request as a proxy with opts would. It opens no cache and contacts nobody.
func Try(opts Options, r TrialRequest) (Trial, error) {
	opts.setDefaults()
	live, err := (&keptAcrossReloads{caller: upstream.NewCaller(opts.Logger)}).newReloadable(&opts)
	if err != nil {
		return Trial{}, err
	}
	defer live.routes.Close()
	x := &exchange{}
	x.Want = decide.Want{Method: r.Method, Host: r.Host, Target: r.Target}
	x.Header, x.Address, x.seen.Scheme = rawheader.Of(r.Header), r.Client, r.Scheme
	if !strings.HasPrefix(x.Target, "/") || !isSendable(x.Target) && !x.resolveDots() {
		return Trial{Answer: "400, since " + unsendable}, nil
	}
	var t Trial
	if live.resolve(x); x.Rules != nil {
		t.Rules, t.Settings = x.Rules.Matched(), x.Rules.Describe()
	}
	if t.Answer = live.ownAnswer(x); t.Answer != "" {
		return t, nil
	}
	if x.Target = x.Route.Guard.Strip(x.Target); !x.rewrite() {
		t.Answer = "400, since " + unsendable
		return t, nil
	}
	x.SetKey(&x.seen)
	t.Origin, t.Target, t.Key, t.NeedsToken = x.Route.URL, withoutSecrets(x.Target), withoutSecrets(strings.TrimSuffix(x.Key, x.Part))+x.Part, x.guard != nil
	if reason := x.bypass().String(); reason != "" {
		t.Key = "none, since the cache is bypassed (" + reason + ")"
	}
	return t, nil
}

// ownAnswer describes the reply that enforce or checkAccess would give, short of limits and tokens.
func (r *reloadable) ownAnswer(x *exchange) string {
	if ruled := x.Rules; ruled != nil {
		if status, key := ruled.Refusal(&x.seen, 0); status != 0 && (!x.isPreflight() || len(x.corsOrigins) == 0) {
			return fmt.Sprintf("%d, by %s in %s", status, key, ruled.SetBy(key))
		} else if status := ruled.Respond.Value.Status; status != 0 {
			return fmt.Sprintf("%d, by respond in %s", status, ruled.SetBy("respond"))
		} else if ruled.Redirect.Value != "" {
			status, location := ruled.Location(&x.seen)
			return fmt.Sprintf("%d to %s, by redirect in %s", status, withoutSecrets(location), ruled.SetBy("redirect"))
		}
	}
	if status, problem := r.checkRoute(x); status != 0 {
		return fmt.Sprintf("%d, since %s", status, problem)
	}
	return ""
}
