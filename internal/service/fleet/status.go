package fleet

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"mproxy/proxy"
)

const (
	// Each node reports titlesPerNode, and a view has the top titlesInView of them all.
	titlesPerNode, titlesInView = 24, 12
	statusPatience              = time.Second
)

// View is the state of a fleet, as one of its nodes sees it.
type View struct {
	// NATS is "connected", "unreachable", or "none" for a node that is in no fleet.
	NATS  string `json:"nats"`
	Nodes []Node `json:"nodes"`
	// Totals and Titles cover the nodes that are up.
	Totals Totals  `json:"totals"`
	Titles []Title `json:"titles"`
}

// Node is one node's part of a View.
type Node struct {
	Name string `json:"name"`
	// State is "up", "starting" while it catches up, "away", or "unknown" while the node that was asked is cut off from NATS.
	State    string    `json:"state"`
	URL      string    `json:"url,omitempty"`
	Version  string    `json:"version,omitempty"`
	LastSeen time.Time `json:"last_seen"`
	// Purges is its position in the stream of purges.
	Purges uint64 `json:"purges_applied"`
	Totals
	Titles []Title `json:"titles,omitempty"`
}

// Totals count from each node's start.
type Totals struct {
	Viewers      int     `json:"viewers"`
	Requests     int64   `json:"requests"`
	ServedBytes  int64   `json:"served_bytes"`
	OriginBytes  int64   `json:"origin_bytes"`
	PeerBytes    int64   `json:"peer_bytes"`
	ByteHitRatio float64 `json:"byte_hit_ratio"`
	DiskUsed     int64   `json:"disk_used_bytes"`
	DiskSize     int64   `json:"disk_size_bytes"`
}

func (t *Totals) add(o *Totals) {
	t.Viewers, t.Requests, t.DiskUsed, t.DiskSize = t.Viewers+o.Viewers, t.Requests+o.Requests, t.DiskUsed+o.DiskUsed, t.DiskSize+o.DiskSize
	t.ServedBytes, t.OriginBytes, t.PeerBytes = t.ServedBytes+o.ServedBytes, t.OriginBytes+o.OriginBytes, t.PeerBytes+o.PeerBytes
	if t.ServedBytes > 0 {
		t.ByteHitRatio = max(1-float64(t.OriginBytes)/float64(t.ServedBytes), 0)
	}
}

// Title is one of the most played titles.
type Title struct {
	Name         string  `json:"name"`
	PlaysPerHour float64 `json:"plays_per_hour"`
	Viewers      int     `json:"viewers"`
}

func describe(p *proxy.Proxy, name, version string) Node {
	const longestName = 500
	s := p.Stats()
	node := Node{Name: name, State: "up", Version: version, LastSeen: time.Now(), Totals: Totals{
		s.Cache.Viewers, s.Replies(), s.ServedBytes(), s.OriginBytes, s.PeerBytes, s.ByteHitRatio(), s.Cache.Disk.Used, s.Cache.Disk.Size,
	}}
	for _, t := range p.TopTitles(titlesPerNode) {
		node.Titles = append(node.Titles, Title{t.Name[:min(len(t.Name), longestName)], t.PlaysPerHour, t.Viewers})
	}
	return node
}

func (f *Fleet) describe() Node {
	node := describe(f.proxy, f.opts.Name, f.opts.Version)
	if node.URL = f.ownURL(); !f.serving.Load() {
		node.State = "starting"
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	node.Purges = f.position.Applied
	return node
}

// ViewAlone returns the view of a node that is in no fleet.
func ViewAlone(p *proxy.Proxy, name, version string) View {
	return viewOf("none", []Node{describe(p, name, version)})
}

// View asks the live nodes for their totals, and lists the others as they were last heard.
func (f *Fleet) View(ctx context.Context) View {
	ctx, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	answers, _ := f.ask(ctx, message{Kind: kindStatus}) // The view shows who did not answer.
	nodes, nats, silent := []Node{f.describe()}, "connected", "away"
	if f.connected() == nil || f.isCutOff() {
		nats, silent = "unreachable", "unknown"
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, m := range f.members {
		node := Node{Name: name, State: silent, URL: m.URL, LastSeen: m.seen, Purges: m.Applied}
		if status := answers[name].Status; status != nil {
			node = *status
		}
		nodes = append(nodes, node)
	}
	return viewOf(nats, nodes)
}

func viewOf(nats string, nodes []Node) View {
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Compare(a.Name, b.Name) })
	view, titles := View{NATS: nats, Nodes: nodes, Titles: []Title{}}, map[string]Title{}
	for i := range nodes {
		view.Totals.add(&nodes[i].Totals)
		for _, t := range nodes[i].Titles {
			titles[t.Name] = Title{t.Name, titles[t.Name].PlaysPerHour + t.PlaysPerHour, titles[t.Name].Viewers + t.Viewers}
		}
		nodes[i].Titles = nil
	}
	view.Titles = slices.AppendSeq(view.Titles, maps.Values(titles))
	slices.SortFunc(view.Titles, func(a, b Title) int {
		return cmp.Or(cmp.Compare(b.PlaysPerHour, a.PlaysPerHour), cmp.Compare(a.Name, b.Name))
	})
	view.Titles = view.Titles[:min(len(view.Titles), titlesInView)]
	return view
}

// Condition is what a node knows of its fleet without asking anyone.
type Condition struct {
	// Trouble is why NATS cannot be used, and Undurable why one of the purges failed here. Each is empty if all is well.
	Trouble, Undurable string
	// Namesake is set while another node uses this one's name.
	Namesake bool
	// Live counts this node too.
	Live int
	Away []string
	// Applied is the position in the purges, and Revalidations counts the times that everything was marked stale.
	Applied       uint64
	Revalidations int64
}

// Condition returns the node's condition.
func (f *Fleet) Condition() Condition {
	connected := f.connected() != nil
	f.mu.Lock()
	defer f.mu.Unlock()
	c := Condition{f.trouble, f.undurable, time.Since(f.namesakeSeen) < awayAfter, 1, nil, f.position.Applied, f.revalidations.Load()}
	if !connected {
		c.Trouble = cmp.Or(c.Trouble, errNoNATS.Error())
	}
	for _, name := range slices.Sorted(maps.Keys(f.members)) {
		if m := f.members[name]; m.isLive() && m.started != 0 {
			c.Live++
		} else {
			c.Away = append(c.Away, name)
		}
	}
	return c
}
