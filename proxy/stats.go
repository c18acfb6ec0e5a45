package proxy

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"mproxy/admission"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
)

// Tier says where a reply came from.
type Tier uint8

// The tiers.
const (
	TierDisk   = Tier(admission.Disk)
	TierMemory = Tier(admission.Memory)
	TierOrigin = Tier(admission.Origin)
	// TierShared is another viewer's fetch, which cost the origin nothing more.
	TierShared = TierOrigin + 1
	// TierNone is a reply of the proxy's own.
	TierNone = TierOrigin + 2
	// Tiers is the number of tiers.
	Tiers = TierOrigin + 3
)

// String returns the tier's name in lower case.
func (t Tier) String() string { return [Tiers]string{"disk", "memory", "origin", "shared", "none"}[t] }

// Stats are a proxy's state and its totals since it started.
type Stats struct {
	// Requests and Bytes count replies and their bodies' bytes, by Tier.
	Requests, Bytes [Tiers]int64
	// Statuses counts replies by the first digit of their status. It leaves out the Broken ones, which were cut short
	// through no fault of their viewers.
	Statuses [6]int64
	Broken   int64
	// OriginRequests were sent, OriginFailures of them failed, and OriginBytes came back.
	OriginRequests, OriginFailures, OriginBytes int64
	// OriginTime is the total wait for headers, and OriginLatency counts the
	// requests that had theirs within each time.
	OriginTime    time.Duration
	OriginLatency map[time.Duration]int64
	// FirstByteTime is the total wait until replies began, and FirstByte counts those that began within each time.
	FirstByteTime time.Duration
	FirstByte     map[time.Duration]int64
	// Refreshes counts the requests whose no-cache or max-age=0 was obeyed.
	Refreshes int64
	// Unbuffered counts responses that went uncached because memory was full of
	// bodies in transit.
	Unbuffered                               int64
	BadManifests, Panics, RefusedConnections int64
	Connections                              int
	// Uncached counts the origin's responses that were passed on and not stored, by the name of the reason.
	Uncached map[string]int64
	// SecondOpinions are the tests of a guess that a viewer waited for, and Audits those that ran in the background.
	// Refutations of them found a difference. SampledBytes were fetched and compared in tests.
	SecondOpinions, Audits, Refutations, SampledBytes int64
	// Prefetches were started. Their bytes count as OriginBytes, and are later used or wasted.
	Prefetches, PrefetchUsedBytes, PrefetchWastedBytes int64
	// MemoryBytes is all that bodies take, in the memory tier or in transit.
	MemoryBytes int64
	// Origins has each origin's totals, by its name.
	Origins map[string]OriginStats
	// Hops are the misses that a peer has answered, and DeclinedHops those that went on to the origin after all.
	// PeerBytes came from peers, and LentBytes went to them. Neither counts as served, or as the origin's.
	Hops, DeclinedHops, PeerBytes, LentBytes int64
	// Servers has each server of each origin. Failovers counts the live streams that have moved
	// between servers, and Rescues the crawling fetches that another has replaced.
	Servers            []ServerStats
	Failovers, Rescues int64
	Disks              []DiskStats
	// DiskFailing is set while a disk takes no writes.
	DiskFailing bool
	Cache       admission.Stats
}

// OriginStats are one origin's totals.
type OriginStats struct {
	// Requests were sent to it, and Failures of them failed. Replies went to its viewers, of whom Refused had no valid token.
	Requests, Failures, Replies, Refused int64
	FetchedBytes, ServedBytes            int64
	// BucketError is the error code, such as SignatureDoesNotMatch, while its bucket refuses the proxy's requests.
	BucketError string
}

// ServerStats are the state and totals of one of an origin's servers.
type ServerStats struct {
	Origin string `json:"origin"`
	URL    string `json:"url"`
	// State is "up"; "down" after failures in a row; "stalled" while it has frozen or lost live streams that
	// another carries on; or "limited" while it is held to fewer requests than it would be sent.
	State          string `json:"state"`
	LastError      string `json:"last_error,omitempty"`
	StalledStreams int    `json:"stalled_streams"`
	Requests       int64  `json:"requests"`
	Failures       int64  `json:"failures"`
	// Limit is the most requests at once, or zero. Shed counts the viewers' requests that found no room in time.
	Limit    int   `json:"limit"`
	UnderWay int   `json:"under_way"`
	Waiting  int   `json:"waiting"`
	Shed     int64 `json:"shed"`
}

func (p *Proxy) serverStats() (all []ServerStats) {
	stalled := p.filler.StalledStreams()
	for _, route := range p.live.Load().routes {
		for _, s := range route.Servers() {
			gate := s.Gate.State()
			stats := ServerStats{
				cmp.Or(route.Name, route.URL), s.Name, "up", s.LastError(), stalled[s.Name], s.Requests.Load(), s.Failures.Load(), gate.Limit, gate.UnderWay, gate.Waiting, gate.Shed,
			}
			switch {
			case s.IsDown():
				stats.State = "down"
			case stats.StalledStreams > 0:
				stats.State = "stalled"
			case gate.Waiting > 0:
				stats.State = "limited"
			}
			if !slices.ContainsFunc(all, func(other ServerStats) bool { return other.Origin == stats.Origin && other.URL == stats.URL }) {
				all = append(all, stats)
			}
		}
	}
	return all
}

// DiskStats are one disk's state and totals.
type DiskStats struct {
	Path string `json:"path"`
	// State is "ready", "loading", "failing" while it takes no writes, or "set_aside" for the reason in Problem.
	State          string  `json:"state"`
	Problem        string  `json:"problem,omitempty"`
	Size           int64   `json:"size_bytes"`
	Used           int64   `json:"used_bytes"`
	Segments       int64   `json:"segments"`
	ReadBytes      int64   `json:"read_bytes"`
	WrittenBytes   int64   `json:"written_bytes"`
	Bandwidth      float64 `json:"bandwidth"`
	WriteBandwidth float64 `json:"write_bandwidth"`
	// Short is the part of Size that its file system has no room for.
	Short int64 `json:"short_bytes"`
}

func diskStats(d *store.DiskStats) DiskStats {
	state := "ready"
	switch {
	case d.Problem != "":
		state = "set_aside"
	case d.Loading:
		state = "loading"
	case d.Failing:
		state = "failing"
	}
	return DiskStats{d.Path, state, d.Problem, d.Size, d.Used, d.Segments, d.ReadBytes, d.WrittenBytes, d.Bandwidth, d.WriteBandwidth, d.Short()}
}

// ServedBytes returns the bytes of all bodies sent to viewers.
func (s *Stats) ServedBytes() (total int64) {
	for _, n := range s.Bytes {
		total += n
	}
	return total
}

// Replies returns the number of replies to viewers.
func (s *Stats) Replies() (total int64) {
	for _, n := range s.Requests {
		total += n
	}
	return total
}

// ByteHitRatio returns the share of the bytes served that the origin was spared.
// Whatever was fetched counts against it, wanted or not.
func (s *Stats) ByteHitRatio() float64 {
	if s.ServedBytes() == 0 {
		return 0
	}
	return max(1-float64(s.OriginBytes)/float64(s.ServedBytes()), 0)
}

var waitBounds = [...]time.Duration{
	time.Millisecond, 5 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, time.Second, 2500 * time.Millisecond, 10 * time.Second,
}

type counters struct {
	requests, bytes                       [Tiers]atomic.Int64
	statuses                              [6]atomic.Int64
	panics, prefetches, refreshes, broken atomic.Int64
	// waits counts the replies that began within each of waitBounds, and not the one before.
	waits  [len(waitBounds)]atomic.Int64
	waited atomic.Int64
}

func (c *counters) reply(r *result) {
	c.requests[r.tier].Add(1)
	if r.broken {
		c.broken.Add(1)
	} else {
		c.statuses[min(r.status/100, 5)].Add(1)
	}
	c.waited.Add(int64(r.wait))
	if i, _ := slices.BinarySearch(waitBounds[:], r.wait); i < len(waitBounds) {
		c.waits[i].Add(1)
	}
}

// Stats returns a snapshot.
func (p *Proxy) Stats() Stats {
	c, origin := &p.count, &p.caller.Counters
	s := Stats{OriginLatency: map[time.Duration]int64{}, Uncached: map[string]int64{}}
	for i, bound := range upstream.LatencyBounds { // before the total, so that no bucket exceeds it
		s.OriginLatency[bound] = origin.Latency[i].Load()
	}
	s.FirstByte, s.FirstByteTime, s.Refreshes = map[time.Duration]int64{}, time.Duration(c.waited.Load()), c.refreshes.Load()
	var within int64
	for i, bound := range waitBounds {
		within += c.waits[i].Load()
		s.FirstByte[bound] = within
	}
	for why := object.Cached + 1; why < object.Reasons; why++ {
		s.Uncached[why.String()] = p.filler.Uncached[why].Load()
	}
	for tier := range Tiers {
		s.Requests[tier], s.Bytes[tier] = c.requests[tier].Load(), c.bytes[tier].Load()
	}
	s.Broken = c.broken.Load()
	for class := range s.Statuses {
		s.Statuses[class] = c.statuses[class].Load()
	}
	s.OriginRequests, s.OriginFailures, s.OriginBytes = origin.Requests.Load(), origin.Failures.Load(), origin.Bytes.Load()
	s.OriginTime, s.Unbuffered = time.Duration(origin.Time.Load()), s.Uncached[object.MemoryFull.String()]
	s.BadManifests, s.Panics, s.MemoryBytes = p.filler.BadManifests.Load(), c.panics.Load(), p.store.Memory().Used()
	s.SecondOpinions, s.Audits = p.filler.SecondOpinions.Load(), p.filler.Audits.Load()
	s.Refutations, s.SampledBytes = p.filler.Refutations.Load(), p.filler.SampledBytes.Load()
	s.Connections, s.RefusedConnections = p.server.Connections()
	s.Origins = map[string]OriginStats{}
	for _, route := range p.live.Load().routes {
		t, name := route.Totals, cmp.Or(route.Name, route.URL)
		s.Origins[name] = OriginStats{
			t.Requests.Load(), t.Failures.Load(), t.Replies.Load(), t.Refused.Load(), t.FetchedBytes.Load(), t.ServedBytes.Load(),
			cmp.Or(route.BucketError(), s.Origins[name].BucketError), // routes may share a name
		}
	}
	s.Servers, s.Failovers, s.Rescues = p.serverStats(), p.filler.Failovers.Load(), p.filler.Rescues.Load()
	if d := p.peers; d != nil {
		s.Hops, s.DeclinedHops, s.PeerBytes, s.LentBytes = d.Hops.Load(), d.Declined.Load(), d.BytesIn.Load(), d.BytesOut.Load()
	}
	stored := p.store.Stats()
	s.Cache, s.DiskFailing = stored.Cache, stored.DiskFailing
	for i := range stored.Disks {
		s.Disks = append(s.Disks, diskStats(&stored.Disks[i]))
	}
	s.Prefetches, s.PrefetchWastedBytes = c.prefetches.Load(), s.Cache.PrefetchWastedBytes
	s.PrefetchUsedBytes = s.Cache.PrefetchUsedBytes + p.filler.PrefetchJoined.Load()
	return s
}
