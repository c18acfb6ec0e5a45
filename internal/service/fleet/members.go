package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"mproxy/proxy"
)

const (
	// A node that has been away for forgetAfter is no longer listed. Each renews its entry in the roster every enrolEvery.
	forgetAfter, enrolEvery = 24 * time.Hour, time.Hour
	maxMembers              = 1000
	// helloPatience is how long a node that joins waits to hear from those in the roster.
	helloPatience = 200 * time.Millisecond
)

// heartbeat is what a node says of itself every second.
type heartbeat struct {
	URL     string   `json:"url"`
	Origins []uint64 `json:"origins"`
	// Serving is not set while it catches up.
	Serving   bool   `json:"serving"`
	Stream    string `json:"stream"`
	Applied   uint64 `json:"applied"`
	Undurable string `json:"undurable,omitempty"`
}

// member is another node.
type member struct {
	heartbeat
	started int64
	// seen is when it was last known to run. Until liveUntil it is taken to be running, and so a purge waits for it.
	seen, liveUntil time.Time
}

func (m *member) isLive() bool { return time.Now().Before(m.liveUntil) }

// beat tells every node of this one.
func (f *Fleet) beat(kind string) { f.beatTo(everyone, kind) }

func (f *Fleet) beatTo(to, kind string) {
	f.beating.Lock()
	defer f.beating.Unlock()
	h := heartbeat{URL: f.ownURL(), Origins: f.proxy.Origins(), Serving: f.serving.Load()}
	f.mu.Lock()
	h.Stream, h.Applied, h.Undurable = f.position.Stream, f.position.Applied, f.undurable
	f.mu.Unlock()
	f.send(to, message{Kind: kind, Heartbeat: h})
}

func (f *Fleet) keepBeating() {
	for {
		select {
		case <-time.After(heartbeatEvery):
		case <-f.ctx.Done():
			return
		}
		f.beat(kindHeartbeat)
		f.mu.Lock()
		if f.inTouch.Load() { // Without NATS, silence says nothing of the others, so they stay peers.
			f.updatePeers()
		}
		f.mu.Unlock()
	}
}

// hear takes in a heartbeat, a hello or a goodbye.
func (f *Fleet) hear(m *message) {
	if m.Kind == kindHello && m.From != f.opts.Name {
		f.beatTo(toNode(m.From), kindHeartbeat)
	}
	isNamesake := m.From == f.opts.Name && m.Started != f.started && m.Kind != kindGoodbye && m.Heartbeat.URL != f.ownURL()
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	if isNamesake {
		if now.Sub(f.namesakeSeen) > time.Minute {
			f.opts.Logger.Error("another node has this one's name; give each its own node-name", "node", m.From, "other", m.Heartbeat.URL)
		}
		f.namesakeSeen = now
	}
	node := f.member(m.From)
	if node == nil || m.Started < node.started && node.isLive() { // The second is a process that has handed over.
		return
	}
	before := *node
	node.started, node.seen, node.liveUntil = m.Started, now, now.Add(awayAfter)
	if m.Kind == kindGoodbye {
		node.liveUntil, node.Serving = now, false
	} else {
		node.heartbeat = m.Heartbeat
	}
	if !before.isLive() || before.Serving != node.Serving || before.URL != node.URL || !slices.Equal(before.Origins, node.Origins) {
		f.updatePeers()
	}
}

// member returns the record of another node, which it makes if there is room. The caller holds the lock.
func (f *Fleet) member(name string) *member {
	if f.members[name] == nil && name != f.opts.Name && len(f.members) < maxMembers {
		f.members[name] = &member{}
	}
	return f.members[name]
}

// updatePeers tells the proxy which nodes serve. The caller holds the lock.
func (f *Fleet) updatePeers() {
	var peers []proxy.Peer
	for name, m := range f.members {
		if m.isLive() && m.Serving && !f.isolated {
			peers = append(peers, proxy.Peer{Name: name, URL: m.URL, Origins: m.Origins})
		} else if time.Since(m.seen) > forgetAfter {
			delete(f.members, name)
		}
	}
	f.proxy.SetPeers(peers)
}

// introduce makes this node known to the others, and them to it. The roster has the names of those that cannot answer.
func (f *Fleet) introduce(l *link) error {
	f.beat(kindHello)
	names, err := f.enrol(l)
	if err != nil {
		return err
	}
	// The others may be reconnecting too, so each gets time to be heard before a purge goes on without it.
	asked := time.Now()
	f.mu.Lock()
	for name, at := range names {
		if m := f.member(name); m != nil && m.seen.IsZero() {
			m.seen, m.liveUntil = at, asked.Add(awayAfter)
		}
	}
	for _, m := range f.members {
		if !f.inTouch.Load() && m.Serving {
			m.liveUntil = asked.Add(awayAfter)
		}
	}
	f.mu.Unlock()
	for time.Since(asked) < helloPatience && !f.serving.Load() && f.awaitsHello() {
		time.Sleep(pollEvery)
	}
	return nil
}

// awaitsHello reports whether a node in the roster has never been heard.
func (f *Fleet) awaitsHello() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, m := range f.members {
		if m.started == 0 {
			return true
		}
	}
	return false
}

// enrol puts this node in the roster, and returns when each node last did so.
func (f *Fleet) enrol(l *link) (map[string]time.Time, error) {
	ctx, cancel := context.WithTimeout(f.ctx, natsPatience)
	defer cancel()
	stream, err := f.openStream(ctx, l, roster, jetstream.StreamConfig{
		Subjects: []string{f.sealer.subject(roster + ".>")}, MaxMsgsPerSubject: 1, MaxMsgs: maxMembers, MaxBytes: 1 << 20, MaxAge: forgetAfter,
	})
	if err != nil {
		return nil, err
	}
	entry, err := f.envelope(roster+"."+toNode(f.opts.Name), message{Kind: kindHello})
	if err == nil {
		_, err = l.js.PublishMsg(ctx, entry)
	}
	names := map[string]time.Time{}
	for next := uint64(1); err == nil; {
		var raw *jetstream.RawStreamMsg
		if raw, err = stream.GetMsg(f.ctx, next, jetstream.WithGetMsgSubject(f.sealer.subject(roster+".>"))); err == nil {
			if m, ok := f.sealer.open(raw.Subject, raw.Data); ok {
				names[m.From] = raw.Time
			}
			next = raw.Sequence + 1
		}
	}
	if !errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, fmt.Errorf("the roster of nodes: %w", err)
	}
	return names, nil
}
