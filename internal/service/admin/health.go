package admin

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"mproxy/internal/service/config"
	"mproxy/internal/units"
	"mproxy/proxy"
)

// Health is what an operator should know now.
type Health struct {
	// State is "ok", "warning", or "failing" while viewers are being failed.
	State    string   `json:"state"`
	Problems []string `json:"problems"`
	// Notes are no trouble, but explain what else is seen.
	Notes []string `json:"notes"`
}

const (
	// recentSamples is how far back events count: five minutes.
	recentSamples = 300
	// failingShare of the last minute's replies must be errors for the state to be "failing".
	failingShare, failingSamples = 0.05, 60
)

func (h *Health) warn(format string, args ...any) {
	if h.Problems = append(h.Problems, fmt.Sprintf(format, args...)); h.State == "ok" {
		h.State = "warning"
	}
}

func (h *Handler) health(s *proxy.Stats) Health {
	health, now := Health{State: "ok", Problems: []string{}, Notes: []string{}}, sampleOf(s)
	if then := h.history.ago(failingSamples); float64(now.Errors-then.Errors) > failingShare*float64(now.Requests-then.Requests) {
		health.State = "failing"
	}
	health.buckets(s)
	health.servers(s)
	health.events(&now, new(h.history.ago(recentSamples)))
	health.disks(s)
	if f := h.opts.Fleet; f != nil {
		health.fleet(f.Condition())
	}
	if h.opts.Expiries != nil {
		health.certificates(h.opts.Expiries(), time.Now())
	}
	if h.settingsFailed.Load() {
		health.warn("The last reload or upgrade failed, so the old settings are in force. The log says why.")
	}
	return health
}

func (h *Health) events(now, then *sample) {
	const lately = " in the last five minutes"
	if n := now.Errors - then.Errors; n > 0 {
		h.warn("%d of %d replies were errors"+lately+".", n, max(now.Requests-then.Requests, n))
	}
	if n := now.broken - then.broken; n > 0 {
		h.warn("%d of those were broken off after they had begun, because a disk or the origin failed.", n)
	}
	if n := now.OriginFailures - then.OriginFailures; n > 0 {
		h.warn("%d of %d requests to the origin failed"+lately+".", n, max(now.originRequests-then.originRequests, n))
	}
	if n := now.refused - then.refused; n > 0 {
		h.warn("%d connections were refused"+lately+"; raise max-connections, or the limit on open files.", n)
	}
	if n := now.unbuffered - then.unbuffered; n > 0 {
		h.warn("%d responses went uncached"+lately+" for want of memory; raise memory-size.", n)
	}
	if n := now.panics - then.panics; n > 0 {
		h.warn("%d requests ended in a panic"+lately+"; please report the log.", n)
	}
}

func (h *Health) buckets(s *proxy.Stats) {
	for _, name := range slices.Sorted(maps.Keys(s.Origins)) {
		if code := s.Origins[name].BucketError; code != "" {
			h.State = "failing"
			h.warn("The bucket %s cannot be read: %s. Check its credentials, name and region, and this machine's clock.", name, code)
		}
	}
}

func (h *Health) servers(s *proxy.Stats) {
	for _, server := range s.Servers {
		switch server.State {
		case "down":
			h.warn("The server %s is down: %s.", server.URL, server.LastError)
		case "stalled":
			h.warn("The server %s has frozen or lost %d live playlists, which another carries on.", server.URL, server.StalledStreams)
		case "limited":
			h.warn("The server %s is held to %d requests at once, and %d are waiting.", server.URL, server.Limit, server.Waiting)
		}
	}
}

func (h *Health) disks(s *proxy.Stats) {
	for _, d := range s.Disks {
		switch {
		case d.State == "set_aside":
			h.warn("The disk %s is set aside: %s.", d.Path, d.Problem)
		case d.State == "failing":
			h.warn("The disk %s is taking no writes; it may be full or read-only.", d.Path)
		case d.State == "loading":
			h.Notes = append(h.Notes, fmt.Sprintf("The index of %s is being read.", d.Path))
		case d.Short > 0:
			h.warn("The file system of %s is too full for %s of the cache's %s.", d.Path, units.Size(d.Short), units.Size(d.Size))
		}
	}
	if pinned := s.Cache.PinnedBytes; pinned > s.Cache.Disk.Size/2 {
		h.warn("%s is pinned, which is over half of the disk.", units.Size(pinned))
	} else if pinned > 0 {
		h.Notes = append(h.Notes, units.Size(pinned)+" is pinned.")
	}
}

func (h *Health) certificates(expiries map[string]time.Time, now time.Time) {
	for _, name := range slices.Sorted(maps.Keys(expiries)) {
		switch end := expiries[name]; {
		case end.IsZero():
			h.warn("There is no certificate for %s yet.", name)
		case end.Before(now):
			h.State = "failing"
			h.warn("The certificate for %s has expired.", name)
		case end.Sub(now) < config.ExpiryNotice:
			h.warn("The certificate for %s expires on %s.", name, end.Format(time.DateOnly))
		}
	}
}
