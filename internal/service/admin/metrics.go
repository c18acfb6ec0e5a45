package admin

import (
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"mproxy/admission"
	"mproxy/proxy"
)

// collector reads the proxy's counters when it is scraped, so that a request pays for
// nothing but adding to them. Every label has a fixed set of values.
type collector struct{ *Handler }

// Describe says nothing, since some metrics appear only later.
func (collector) Describe(chan<- *prometheus.Desc) {}

// metrics sends values, each with its labels as names and values in turn.
type metrics chan<- prometheus.Metric

func (m metrics) send(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	var names, values []string
	for i := 0; i < len(labels); i += 2 {
		names, values = append(names, labels[i]), append(values, labels[i+1])
	}
	m <- prometheus.MustNewConstMetric(prometheus.NewDesc("mproxy_"+name, help, names, nil), kind, value, values...)
}

func (m metrics) counter(name, help string, value int64, labels ...string) {
	m.send(prometheus.CounterValue, name+"_total", help, float64(value), labels)
}

func (m metrics) gauge(name, help string, value float64, labels ...string) {
	m.send(prometheus.GaugeValue, name, help, value, labels)
}

func (m metrics) histogram(name, help string, count int64, sum time.Duration, within map[time.Duration]int64) {
	buckets := map[float64]uint64{}
	for bound, n := range within {
		buckets[bound.Seconds()] = uint64(n)
	}
	m <- prometheus.MustNewConstHistogram(prometheus.NewDesc("mproxy_"+name, help, nil, nil), uint64(count), sum.Seconds(), buckets)
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	m, s := metrics(out), c.proxy.Stats()
	m.gauge("build_info", "The version and the policy.", 1, "version", c.opts.Version, "policy", c.opts.Policy)
	for tier := range proxy.Tiers {
		m.counter("requests", "Replies, by where they came from.", s.Requests[tier], "tier", tier.String())
		m.counter("served_bytes", "Bytes of bodies sent to viewers, by where they came from.", s.Bytes[tier], "tier", tier.String())
	}
	const responsesHelp = "Replies, by class of status, or as broken if a disk or the origin cut them short."
	m.counter("responses", responsesHelp, s.Broken, "class", "broken")
	for class := 2; class < len(s.Statuses); class++ {
		m.counter("responses", responsesHelp, s.Statuses[class], "class", strconv.Itoa(class)+"xx")
	}
	m.counter("origin_bytes", "Bytes of bodies received from origins, prefetched ones included.", s.OriginBytes)
	m.counter("origin_requests", "Requests sent to origins.", s.OriginRequests)
	m.counter("origin_failures", "Requests to origins that failed, got 500, 502, 503 or 504, or had their credentials refused by a bucket.", s.OriginFailures)
	for name, o := range s.Origins {
		name = strings.ToValidUTF8(name, "?")
		m.counter("by_origin_requests", "Requests sent to an origin.", o.Requests, "origin", name)
		m.counter("by_origin_failures", "Those that failed.", o.Failures, "origin", name)
		m.counter("by_origin_fetched_bytes", "Bytes of bodies received from an origin.", o.FetchedBytes, "origin", name)
		m.counter("by_origin_replies", "Replies to an origin's viewers.", o.Replies, "origin", name)
		m.counter("by_origin_refusals", "Those that refused a missing or bad token.", o.Refused, "origin", name)
		m.counter("by_origin_served_bytes", "Bytes of bodies sent to an origin's viewers.", o.ServedBytes, "origin", name)
		m.gauge("by_origin_bucket_failing", "1 while an origin's bucket refuses the proxy, with its error code.", float64(min(len(o.BucketError), 1)), "origin", name, "code", o.BucketError)
	}
	for _, server := range s.Servers {
		m.server(server)
	}
	m.counter("peer_hops", "Misses that went to a peer, by whether it answered them.", s.Hops, "outcome", "answered")
	m.counter("peer_hops", "Misses that went to a peer, by whether it answered them.", s.DeclinedHops, "outcome", "declined")
	m.counter("peer_bytes", "Bytes of bodies that passed between this node and its peers.", s.PeerBytes, "direction", "in")
	m.counter("peer_bytes", "Bytes of bodies that passed between this node and its peers.", s.LentBytes, "direction", "out")
	if f := c.opts.Fleet; f != nil {
		m.fleet(f.Condition())
	}
	m.counter("stream_failovers", "Live playlists that have moved to another server.", s.Failovers)
	m.counter("rescued_fetches", "Crawling fetches whose rest was fetched again.", s.Rescues)
	m.histogram("origin_latency_seconds", "Time until an origin's header.", s.OriginRequests, s.OriginTime, s.OriginLatency)
	m.histogram("first_byte_seconds", "Time from a request until its reply began.", s.Replies(), s.FirstByteTime, s.FirstByte)
	m.counter("client_refreshes", "Requests whose no-cache or max-age=0 was obeyed.", s.Refreshes)
	m.counter("second_opinions", "Tests of a guess that a viewer waited for.", s.SecondOpinions)
	m.counter("audits", "Tests of a guess that ran in the background.", s.Audits)
	m.counter("refutations", "Tests that found a difference, and stopped a guess.", s.Refutations)
	m.counter("audit_bytes", "Bytes of bodies that second opinions and audits have fetched.", s.SampledBytes)
	m.flag("reload_failed", "1 if the last reload or upgrade failed.", c.settingsFailed.Load())
	if c.opts.Expiries != nil {
		for name, end := range c.opts.Expiries() {
			m.gauge("certificate_expiry_timestamp_seconds", "When a certificate ends, or 0 if it is missing.", float64(max(end.Unix(), 0)), "name", strings.ToValidUTF8(name, "?"))
		}
	}

	m.tier("disk", &s.Cache.Disk)
	m.tier("memory", &s.Cache.Memory)
	m.gauge("memory_bytes", "Memory taken by bodies, cached or in transit.", float64(s.MemoryBytes))
	m.gauge("pinned_bytes", "Disk space that is pinned.", float64(s.Cache.PinnedBytes))
	m.counter("unbuffered_responses", "Responses that went uncached because memory was full of bodies in transit.", s.Unbuffered)
	for reason, n := range s.Uncached {
		m.counter("uncached_responses", "Responses that were passed on and not stored, by reason.", n, "reason", reason)
	}

	const budgetHelp = "The disk's budget, or 0 for none."
	m.gauge("disk_budget_bytes_per_second", budgetHelp, s.Cache.Bandwidth, "for", "all")
	m.gauge("disk_budget_bytes_per_second", budgetHelp, s.Cache.WriteBandwidth, "for", "writes")
	if s.Cache.Bandwidth == 0 {
		s.Cache.Reserved = 0
	}
	m.gauge("disk_reserved_bytes_per_second", "The part of the budget that is set aside for viewers and files.", s.Cache.Reserved)
	m.counter("disk_read_bytes", "Bytes read from disk.", s.Cache.Disk.ReadBytes)
	m.counter("disk_writes", "Bodies and batches written to disk.", s.Cache.Disk.Writes)
	m.counter("disk_turned_away_bytes", "Bytes on disk that the budget sent to the origin.", s.Cache.Disk.TurnedAwayBytes)
	m.counter("disk_overrun_bytes", "Bytes read past the budget while the origin was failing.", s.Cache.OverrunBytes)
	m.flag("disk_failing", "1 while any disk takes no writes.", s.DiskFailing)
	for _, d := range s.Disks {
		m.drive(d)
	}

	const prefetchHelp = "Prefetched bytes, by whether a viewer came for them."
	m.counter("prefetches", "Prefetches started.", s.Prefetches)
	m.counter("prefetch_bytes", prefetchHelp, s.PrefetchUsedBytes, "outcome", "used")
	m.counter("prefetch_bytes", prefetchHelp, s.PrefetchWastedBytes, "outcome", "wasted")

	m.gauge("viewers", "Playbacks being followed. Separate audio counts as one more.", float64(s.Cache.Viewers))
	m.gauge("titles", "Titles known.", float64(s.Cache.Titles))
	m.gauge("connections", "Viewers' open connections.", float64(s.Connections))
	m.counter("refused_connections", "Connections refused at the limit.", s.RefusedConnections)
	m.counter("unreadable_manifests", "Manifests that were passed on without being understood.", s.BadManifests)
	m.counter("panics", "Requests that ended in a panic.", s.Panics)
	if savings := c.proxy.Savings(); savings != nil {
		m.savings(savings)
	}
}

func (m metrics) flag(name, help string, on bool, labels ...string) {
	value := 0.0
	if on {
		value = 1
	}
	m.gauge(name, help, value, labels...)
}

func (m metrics) server(s proxy.ServerStats) {
	labels := []string{"origin", strings.ToValidUTF8(s.Origin, "?"), "server", strings.ToValidUTF8(s.URL, "?")}
	m.flag("server_up", "0 while a server of an origin fails its requests.", s.State != "down", labels...)
	m.gauge("server_stalled_streams", "Live playlists that a server has frozen or lost while another carries them on.", float64(s.StalledStreams), labels...)
	m.counter("server_requests", "Requests sent to a server, probes included.", s.Requests, labels...)
	m.counter("server_failures", "Those that failed.", s.Failures, labels...)
	m.gauge("server_request_limit", "The most requests at once to a server, or 0 for no limit.", float64(s.Limit), labels...)
	m.gauge("server_requests_under_way", "Requests that count against that limit.", float64(s.UnderWay), labels...)
	m.gauge("server_requests_waiting", "Requests that wait for room.", float64(s.Waiting), labels...)
	m.counter("server_shed_requests", "Viewers' requests that found no room in time.", s.Shed, labels...)
}

func (m metrics) drive(d proxy.DiskStats) {
	path := strings.ToValidUTF8(d.Path, "?")
	for _, state := range []string{"ready", "loading", "failing", "set_aside"} {
		m.flag("drive_state", "1 for the state that a disk is in.", d.State == state, "disk", path, "state", state)
	}
	m.gauge("drive_size_bytes", "A disk's configured size.", float64(d.Size), "disk", path)
	m.gauge("drive_used_bytes", "What a disk holds.", float64(d.Used), "disk", path)
	m.gauge("drive_short_bytes", "The part of a disk's size that its file system has no room for.", float64(d.Short), "disk", path)
	m.counter("drive_read_bytes", "Bytes read from a disk for viewers.", d.ReadBytes, "disk", path)
	m.counter("drive_written_bytes", "Bytes of bodies written to a disk.", d.WrittenBytes, "disk", path)
	const budgetHelp = "A disk's own budget, or 0 for none."
	m.gauge("drive_budget_bytes_per_second", budgetHelp, d.Bandwidth, "disk", path, "for", "all")
	m.gauge("drive_budget_bytes_per_second", budgetHelp, d.WriteBandwidth, "disk", path, "for", "writes")
}

func (m metrics) savings(s *proxy.Savings) {
	m.flag("shadow_enough_traffic", "1 once there is enough traffic for the shadow caches to tell.", s.Enough)
	if !s.Enough {
		return
	}
	for cache, ratio := range map[string]float64{"lru": s.LRURatio, "half_disk": s.HalfDiskRatio, "double_disk": s.DoubleDiskRatio} {
		m.gauge("shadow_byte_hit_ratio", "The byte hit ratio that another cache would have had since the start.", ratio, "cache", cache)
	}
	m.gauge("shadow_written_bytes", "What another cache would have written to disk since the start.", float64(s.LRUWritten), "cache", "lru")
}

func (m metrics) tier(name string, s *admission.TierStats) {
	m.gauge("cache_size_bytes", "A tier's configured size.", float64(s.Size), "tier", name)
	m.gauge("cache_used_bytes", "What a tier holds.", float64(s.Used), "tier", name)
	m.gauge("cache_segments", "Bodies under a tier's policy.", float64(s.Segments), "tier", name)
	m.counter("written_bytes", "Bytes put into a tier.", s.WrittenBytes, "tier", name)
	m.counter("evictions", "Bodies that a tier's policy has evicted.", s.Evictions, "tier", name)
	for reason := admission.Admitted + 1; reason < admission.Reasons; reason++ {
		m.counter("refusals", "Bodies that a tier did not keep or did not read, by reason.", s.Refusals[reason], "tier", name, "reason", reason.String())
	}
}
