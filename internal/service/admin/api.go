package admin

import (
	"context"
	"encoding/json"
	"errors"
	"mime"
	"net/http"
	"os"
	"time"

	"mproxy/admission"
	"mproxy/internal/service/fleet"
	"mproxy/proxy"
	"mproxy/segments"
)

const (
	maxRequestBody = 64 << 10
	topTitles      = 12
	// purgeTimeout bounds the wait for a purge to be durable.
	purgeTimeout = time.Minute
)

// Status is the reply of /api/status. Counts are since the start.
type Status struct {
	Version string   `json:"version"`
	Policy  string   `json:"policy"`
	Listen  []string `json:"listen"`
	Ready   bool     `json:"ready"`
	PID     int      `json:"pid"`
	Health  Health   `json:"health"`
	// Film is set only in the demo.
	Film []string `json:"film,omitempty"`

	ByteHitRatio float64          `json:"byte_hit_ratio"`
	ServedBytes  map[string]int64 `json:"served_bytes"`
	OriginBytes  int64            `json:"origin_bytes"`
	Viewers      int              `json:"viewers"`
	Connections  int              `json:"connections"`
	Requests     int64            `json:"requests"`
	// Refreshes are the requests whose no-cache or max-age=0 was obeyed.
	Refreshes int64 `json:"client_refreshes"`

	Disk           TierStatus          `json:"disk"`
	Memory         TierStatus          `json:"memory"`
	Disks          []proxy.DiskStats   `json:"disks"`
	Servers        []proxy.ServerStats `json:"servers"`
	DiskFailing    bool                `json:"disk_failing"`
	PinnedBytes    int64               `json:"pinned_bytes"`
	Bandwidth      float64             `json:"disk_bandwidth"`
	WriteBandwidth float64             `json:"disk_write_bandwidth"`

	PrefetchUsedBytes   int64 `json:"prefetch_used_bytes"`
	PrefetchWastedBytes int64 `json:"prefetch_wasted_bytes"`

	Savings *proxy.Savings `json:"savings,omitempty"`
}

// TierStatus is one tier's part of a Status.
type TierStatus struct {
	Size     int64            `json:"size_bytes"`
	Used     int64            `json:"used_bytes"`
	Segments int64            `json:"segments"`
	Written  int64            `json:"written_bytes"`
	Refusals map[string]int64 `json:"refusals"`
}

// PurgeRequest is the body of /api/purge.
type PurgeRequest struct {
	// Prefix is a path or a URL, whose host is ignored. Host, if set, limits the purge to the origins that serve it.
	Prefix string `json:"prefix"`
	Host   string `json:"host,omitempty"`
	Exact  bool   `json:"exact,omitempty"`
	// The rest are as in proxy.PurgeOrder.
	Tag    string `json:"tag,omitempty"`
	Title  string `json:"title,omitempty"`
	Soft   bool   `json:"soft,omitempty"`
	DryRun bool   `json:"dry_run,omitempty"`
}

// Order returns what the request asks of a proxy.
func (r PurgeRequest) Order() proxy.PurgeOrder {
	_, r.Prefix = segments.SplitURL(r.Prefix)
	return proxy.PurgeOrder{Prefix: r.Prefix, Host: r.Host, Exact: r.Exact, Tag: r.Tag, Title: r.Title, Soft: r.Soft, DryRun: r.DryRun}
}

// WarmRequest is the body of /api/warm.
type WarmRequest struct {
	URL string `json:"url"`
	// Offset and Length, if that is above zero, give a range.
	Offset int64 `json:"offset,omitempty"`
	Length int64 `json:"length,omitempty"`
	Pin    bool  `json:"pin,omitempty"`
	Unpin  bool  `json:"unpin,omitempty"`
}

// Result is the reply to a request that changes something, or to any that fails.
type Result struct {
	Purged *int   `json:"purged,omitempty"`
	Bytes  *int64 `json:"bytes,omitempty"`
	// Sample has a few of the URLs that a purge found.
	Sample []string `json:"sample,omitempty"`
	Error  string   `json:"error,omitempty"`
	// Fleet is set on a node of one. Purged is then the total of all.
	Fleet *fleet.Reach `json:"fleet,omitempty"`
}

func reply(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the client may have gone
}

func fail(w http.ResponseWriter, status int, problem string) {
	reply(w, status, Result{Error: problem})
}

// decode reads a request's JSON. A form on another site cannot send that type.
func decode(w http.ResponseWriter, r *http.Request, into any) bool {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/json" {
		fail(w, http.StatusUnsupportedMediaType, "send Content-Type: application/json")
		return false
	}
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBody))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil {
		fail(w, http.StatusBadRequest, "the body is not the JSON expected: "+err.Error())
		return false
	}
	return true
}

func tierStatus(s *admission.TierStats) TierStatus {
	t := TierStatus{s.Size, s.Used, s.Segments, s.WrittenBytes, map[string]int64{}}
	for reason := range admission.Reasons {
		if n := s.Refusals[reason]; n > 0 {
			t.Refusals[reason.String()] = n
		}
	}
	return t
}

func (h *Handler) status(w http.ResponseWriter, _ *http.Request) {
	s := h.proxy.Stats()
	served := map[string]int64{}
	for tier := range proxy.TierNone {
		served[tier.String()] = s.Bytes[tier]
	}
	reply(w, http.StatusOK, Status{
		Version: h.opts.Version, Policy: h.opts.Policy, Listen: h.opts.Listen, Ready: h.ready.Load(),
		PID: os.Getpid(), Health: h.health(&s), Film: h.opts.Film, Requests: s.Replies(), Refreshes: s.Refreshes,
		ByteHitRatio: s.ByteHitRatio(), ServedBytes: served, OriginBytes: s.OriginBytes, Viewers: s.Cache.Viewers, Connections: s.Connections,
		Disk: tierStatus(&s.Cache.Disk), Memory: tierStatus(&s.Cache.Memory), Disks: s.Disks, Servers: s.Servers, DiskFailing: s.DiskFailing, PinnedBytes: s.Cache.PinnedBytes,
		Bandwidth: s.Cache.Bandwidth, WriteBandwidth: s.Cache.WriteBandwidth,
		PrefetchUsedBytes: s.PrefetchUsedBytes, PrefetchWastedBytes: s.PrefetchWastedBytes, Savings: h.proxy.Savings(),
	})
}

func (h *Handler) pastSamples(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, map[string]any{"samples": h.history.snapshot()})
}

func (h *Handler) titles(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, map[string]any{"titles": h.proxy.TopTitles(topTitles)})
}

func (h *Handler) explain(w http.ResponseWriter, r *http.Request) {
	host, target := segments.SplitURL(r.URL.Query().Get("url"))
	var e struct {
		proxy.Explanation
		Evidence []proxy.Evidence `json:"evidence,omitempty"`
	}
	var err error
	if e.Explanation, err = h.proxy.Explain(host, target); err == nil {
		e.Evidence, err = h.proxy.Evidence(host, target)
	}
	if err != nil {
		fail(w, http.StatusBadRequest, "no origin takes that URL; give a path, or a whole URL if origins are chosen by host")
		return
	}
	reply(w, http.StatusOK, e)
}

func (h *Handler) purge(w http.ResponseWriter, r *http.Request) {
	var req PurgeRequest
	if !decode(w, r, &req) {
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), purgeTimeout)
	defer cancel()
	result, reach, err := h.purgeAll(ctx, req.Order())
	switch {
	case errors.Is(err, proxy.ErrBadPurge):
		fail(w, http.StatusBadRequest, err.Error())
	case errors.Is(err, proxy.ErrNoOrigin):
		fail(w, http.StatusBadRequest, "no origin is configured for that host and prefix")
	case err != nil:
		fail(w, http.StatusInternalServerError, err.Error())
	default:
		reply(w, http.StatusOK, Result{Fleet: reach, Purged: &result.Bodies, Bytes: &result.Bytes, Sample: result.Sample})
	}
}

func (h *Handler) warm(w http.ResponseWriter, r *http.Request) {
	var req WarmRequest
	if !decode(w, r, &req) {
		return
	}
	mode := proxy.WarmLoad
	if req.Pin {
		mode = proxy.WarmPin
	} else if req.Unpin {
		mode = proxy.WarmUnpin
	}
	host, target := segments.SplitURL(req.URL)
	switch n, reach, err := h.warmAll(r.Context(), fleet.WarmOrder{Host: host, Target: target, Offset: req.Offset, Length: req.Length, Mode: mode}); {
	case errors.Is(err, proxy.ErrNoOrigin):
		fail(w, http.StatusBadRequest, err.Error())
	case err != nil:
		fail(w, http.StatusBadGateway, err.Error())
	default:
		reply(w, http.StatusOK, Result{Bytes: &n, Fleet: reach})
	}
}
