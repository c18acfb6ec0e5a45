package proxy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"mproxy/admission"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/object"
)

// Explanation says where a URL is, what it is worth, and why.
type Explanation struct {
	Kind     string `json:"kind"`
	Title    string `json:"title,omitempty"`
	Position int64  `json:"position"`
	Live     bool   `json:"live"`
	// InBlocks is set if the body is cached in blocks. All else then describes the first.
	InBlocks bool `json:"in_blocks"`
	Fetching bool `json:"fetching"`
	admission.Explanation
	// Disk is the folder that has it, if any.
	Disk string `json:"disk,omitempty"`
	// FreshFor is in seconds, and negative if it is stale. It is nil if nothing is stored.
	FreshFor *float64 `json:"fresh_for_seconds,omitempty"`
	// Uncached names the reason why the origin's last response for it was not stored, if any.
	Uncached string `json:"uncached,omitempty"`
	Why      string `json:"why"`
	// Rules names the rules that match it, joined by commas.
	Rules string `json:"rules,omitempty"`
}

// Evidence is one thing that has been learnt of an origin.
type Evidence struct {
	Kind string `json:"kind"`
	// Scope is how far it reaches: "viewer", "url", "family" or "server".
	Scope string `json:"scope"`
	Says  string `json:"says"`
	// Refuted is set if it stops a guess.
	Refuted bool `json:"refuted,omitempty"`
	// Mend has the rules that would settle a refuted guess.
	Mend string `json:"mend,omitempty"`
	// EndsIn is the seconds until it is forgotten, or until the guess is tried again.
	EndsIn float64 `json:"ends_in_seconds"`
}

// Explain describes a raw target. It asks nothing of the origin, and counts as no request.
func (p *Proxy) Explain(host, target string) (Explanation, error) {
	r, err := p.ownRequest(host, target, decide.ToWarm)
	if err != nil {
		return Explanation{}, err
	}
	first := p.filler.Locate(r)
	return p.explain(r, first), nil
}

// Evidence returns what has been learnt of the origin that bears on a raw target.
func (p *Proxy) Evidence(host, target string) ([]Evidence, error) {
	r, err := p.ownRequest(host, target, decide.ToWarm)
	if err != nil {
		return nil, err
	}
	p.filler.Locate(r)
	s := p.filler.State(r)
	var all []Evidence
	for _, fact := range s.Evidence() {
		all = append(all, Evidence{
			Kind: fact.Kind.String(), Scope: fact.Scope.String(), Says: fact.Says, Refuted: fact.Refuted, EndsIn: time.Unix(0, fact.Until).Sub(r.Now).Seconds(),
		})
		if fact.Refuted {
			match := fmt.Sprintf("match: {path: %q}", syntax.NormalPath(r.Shape()))
			all[len(all)-1].Mend = fmt.Sprintf("If it is made for each viewer, add the rule {%s, guess: never}. If a request header chooses it, add {%[1]s, key-headers: [NAME]}. "+
				"If the differences do not matter, add {%[1]s, guess: trust}.", match)
		}
	}
	return all, nil
}

// meanings explains each admission.Reason.
var meanings = [admission.Reasons]string{
	admission.Admitted:       "took it",
	admission.TierOff:        "is off",
	admission.TooLarge:       "is smaller than it",
	admission.Unpopular:      "holds only what is worth more",
	admission.FirstUse:       "waits for a second use",
	admission.NoFollower:     "saw no viewer behind it",
	admission.LongInterval:   "holds intervals shorter than its own",
	admission.OnDisk:         "left it to the disk",
	admission.LiveEdge:       "left it to memory, since it is live",
	admission.NoStream:       "had all its bandwidth reserved",
	admission.WriteBudget:    "had no bandwidth for writing",
	admission.ReadBudget:     "had no bandwidth for reading",
	admission.DiskFailing:    "was failing or behind with its writes",
	admission.NotWorthAWrite: "expected too few hits to repay a write",
}

func (p *Proxy) explain(r *fill.Request, piece object.Piece) Explanation {
	e := Explanation{
		Rules: r.Rules.Names, Kind: r.Place.Kind.String(), Title: r.Place.TitleName, Position: r.Place.Position, Live: r.Place.Live,
		InBlocks: piece.Block != object.Whole, Fetching: p.store.Presence(piece).Fetching,
	}
	stored := p.store.Find(piece)
	defer stored.Release()
	if stored.Object != nil {
		e.FreshFor = new(time.Unix(0, stored.Expires).Sub(p.opts.Now()).Seconds())
	}
	request := r.AdmissionRequest(piece, nil)
	policies, uncached := p.store.Explain(&request), p.whyUncached(r)
	if stored.Object != nil && !stored.Unmanaged && uncached != object.ExpiredLink {
		uncached = r.NeverCached() // A refusal of one viewer says nothing of the stored copy.
	}
	e.Explanation, e.Disk, e.Uncached = policies.Explanation, policies.Disk, uncached.String()
	e.InMemory = e.InMemory || stored.Unmanaged
	switch verdicts := policies.Verdicts; {
	case r.Rules.Respond.Value.Status != 0:
		e.Why = "it is answered by respond in " + r.Rules.SetBy("respond") + ", without the cache or the origin"
	case r.Rules.Redirect.Value != "":
		e.Why = "it is answered by redirect in " + r.Rules.SetBy("redirect") + ", without the cache or the origin"
	case uncached != object.Cached:
		e.Why = uncached.Meaning()
	case stored.Object != nil && hindrance(stored.Object) != "":
		e.Why = hindrance(stored.Object)
	case stored.Unmanaged:
		e.Why = "manifests, errors and redirects are kept in memory, outside the policies"
	case e.Pinned:
		e.Why = "it is pinned"
	case policies.Offered:
		e.Why = fmt.Sprintf("when it was last fetched, the disk %s (%v) and memory %s (%v)",
			meanings[verdicts[admission.Disk]], verdicts[admission.Disk], meanings[verdicts[admission.Memory]], verdicts[admission.Memory])
		if stored.Object == nil && (verdicts[admission.Disk] == admission.Admitted || verdicts[admission.Memory] == admission.Admitted) {
			e.Why += "; it has since been evicted or purged"
		}
	case stored.Object != nil:
		e.Why = "it was stored earlier, and is still worth its place"
	default:
		e.Why = "no storable response has been fetched for it lately"
	}
	return e
}

// hindrance says what keeps a stored response from being a hit for the next viewer, if anything does.
func hindrance(o *object.Object) string {
	fields := slices.DeleteFunc(slices.Clone(o.Vary), func(name string) bool { return name[0] == ':' || name == "Accept-Encoding" })
	switch {
	case o.Expires <= o.Born && o.Guess.Class != object.OtherFile:
		return "it is stored, but the origin marks it no-cache or max-age=0, so each request for it goes to the origin"
	case len(fields) > 0:
		return "it is stored, but the origin says Vary: " + strings.Join(fields, ", ") + ", so only viewers who send the same share it"
	}
	return ""
}

// whyUncached returns why a request would go to the origin, or why the last response for it was not stored.
func (p *Proxy) whyUncached(r *fill.Request) object.Reason {
	s := p.filler.State(r)
	if s.LinkExpired() {
		return object.ExpiredLink
	}
	return cmp.Or(r.NeverCached(), s.WhyUncached())
}

// TopTitles returns pictures of the n most played titles.
func (p *Proxy) TopTitles(n int) []admission.TitleView {
	return p.store.TopTitles(n)
}
