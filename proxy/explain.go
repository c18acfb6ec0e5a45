package proxy

import (
	"fmt"
	"time"

	"mproxy/admission"
	"mproxy/segments"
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
	// FreshFor is in seconds, and negative if it is stale. It is nil if nothing is stored.
	FreshFor *float64 `json:"fresh_for_seconds,omitempty"`
	Why      string   `json:"why"`
}

// Explain describes a raw target. It asks nothing of the origin, and counts as no request.
func (p *Proxy) Explain(host, target string) (Explanation, error) {
	r, err := p.ownRequest(host, target, nil, toWarm)
	if err != nil {
		return Explanation{}, err
	}
	return p.explain(r), nil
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

func (p *Proxy) explain(original *request) Explanation {
	r := *original
	r.Target = p.opts.KeyRules.Split(r.target)
	pc := p.locate(&r)
	wish, c := r.wishFor(pc, nil, 0), p.cache
	e := Explanation{Kind: r.place.Kind.String(), Title: r.place.TitleName, Position: r.place.Position, Live: r.place.Live, InBlocks: pc.block != whole}
	stored := c.find(pc.id())
	if stored.object != nil {
		e.FreshFor = new(time.Until(time.Unix(0, stored.expires)).Seconds())
		stored.body.Release()
	}
	c.mu.Lock()
	defer c.unlock()
	e.Explanation, e.Fetching = c.controller.Explain(pc.id(), &wish.Place), c.flights[pc.id()] != nil
	verdicts, offered := c.verdicts.Peek(pc.id())
	switch {
	case r.place.Kind == segments.Key:
		e.Why = "keys and licences are never stored"
	case stored.loose:
		e.InMemory, e.Why = true, "manifests, errors and redirects are kept in memory, outside the policies"
	case e.Pinned:
		e.Why = "it is pinned"
	case c.private.Contains(pc.id()):
		e.Why = "the origin's last response could not be shared, by its Cache-Control, Set-Cookie, Vary or Authorization"
	case offered:
		e.Why = fmt.Sprintf("when it was last fetched, the disk %s (%v) and memory %s (%v)",
			meanings[verdicts[admission.Disk]], verdicts[admission.Disk], meanings[verdicts[admission.Memory]], verdicts[admission.Memory])
		if stored.object == nil && (verdicts[admission.Disk] == admission.Admitted || verdicts[admission.Memory] == admission.Admitted) {
			e.Why += "; it has since been evicted or purged"
		}
	case stored.object != nil:
		e.Why = "it was stored earlier, and is still worth its place"
	default:
		e.Why = "no storable response has been fetched for it lately"
	}
	return e
}

// TopTitles returns pictures of the n most played titles.
func (p *Proxy) TopTitles(n int) []admission.TitleView {
	p.cache.mu.Lock()
	defer p.cache.unlock()
	return p.cache.controller.TopTitles(n)
}
