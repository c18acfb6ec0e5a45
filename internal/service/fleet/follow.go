package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"mproxy/proxy"
)

// The stream keeps the purges for keepPurgesFor, up to a number and a size.
const keepPurgesFor, maxPurges, maxPurgeBytes = 7 * 24 * time.Hour, 100_000, 64 << 20

// applyPatience bounds one purge on this node.
const applyPatience = time.Minute

// follower applies the stream of purges to this node, in order. One goroutine uses it.
type follower struct {
	*Fleet
	at       savedPosition
	saver    *saver
	enrolled time.Time
}

// openStream returns one of the fleet's streams, and makes it if need be. An operator may change its limits afterwards.
func (f *Fleet) openStream(ctx context.Context, l *link, name string, config jetstream.StreamConfig) (jetstream.Stream, error) {
	config.Name = "mproxy-" + f.sealer.id + "-" + name
	stream, err := l.js.Stream(ctx, config.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		// The description tells a stream from an earlier one with its name.
		if config.Description, config.Replicas = rand.Text()[:12], f.opts.Replicas; config.Replicas == 0 && l.ConnectedClusterName() != "" {
			config.Replicas = 3
		}
		var refused error
		if stream, refused = l.js.CreateStream(ctx, config); refused == nil {
			return stream, nil
		}
		if stream, err = l.js.Stream(ctx, config.Name); err != nil { // Another node may have been first.
			err = refused
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the stream %s cannot be used, and NATS must run with JetStream: %w", config.Name, err)
	}
	return stream, nil
}

// catchUp applies the purges that this node has yet to.
func (f *follower) catchUp() error {
	l := f.connected()
	if l == nil {
		return errNoNATS
	}
	// The others must know of this node before it reads the stream's end, so that each later purge waits for it.
	rejoining := f.rejoin.Swap(false)
	if rejoining {
		f.inTouch.Store(false)
	}
	if rejoining || time.Since(f.enrolled) > enrolEvery {
		if err := f.introduce(l); err != nil {
			return err
		}
		f.enrolled = time.Now()
	}
	stream, err := f.openStream(f.ctx, l, purges, jetstream.StreamConfig{
		Subjects: []string{f.sealer.subject(purges)}, MaxAge: keepPurgesFor, MaxMsgs: maxPurges, MaxBytes: maxPurgeBytes,
	})
	if err != nil {
		return err
	}
	if err := f.findPlace(stream, rejoining); err != nil {
		return err
	}
	if f.noteOutcome(nil); rejoining && !f.serving.Load() {
		f.fetchSnapshot()
	} else if rejoining {
		f.running.Go(f.fetchSnapshot)
	}
	for end := stream.CachedInfo().State.LastSeq; f.at.Applied < end; {
		if err := f.applyNext(stream, end); err != nil {
			return err
		}
	}
	return nil
}

// findPlace checks that the stream goes on from this node's position. If it does not, the node revalidates everything, and
// goes to the first purge that is kept.
func (f *follower) findPlace(stream jetstream.Stream, rejoining bool) error {
	info := stream.CachedInfo()
	name, state := info.Config.Description, info.State
	why := ""
	switch {
	case f.at.Stream == "":
		why = "it has no record of the fleet's purges"
	case f.at.Stream != name:
		why = "the stream of purges was made anew"
	case f.at.Applied > state.LastSeq:
		why = "NATS has lost purges"
	case f.at.Applied+1 < state.FirstSeq:
		why = "it has missed more purges than the stream keeps"
	case rejoining && f.at.Last != "" && f.at.Applied >= state.FirstSeq:
		raw, err := stream.GetMsg(f.ctx, f.at.Applied)
		if err != nil && !errors.Is(err, jetstream.ErrMsgNotFound) {
			return err
		} else if err == nil {
			if m, _ := f.sealer.open(raw.Subject, raw.Data); m.ID != f.at.Last {
				why = "NATS has lost purges"
			}
		}
	}
	if why == "" {
		return nil
	}
	f.setPosition(proxy.PurgePosition{Stream: "none-" + rand.Text()}) // No node takes anything from this one meanwhile.
	if f.at = (savedPosition{Stream: name, Applied: state.LastSeq}); f.serving.Load() || !f.isEmpty() {
		f.at.Applied = max(state.FirstSeq, 1) - 1
		f.revalidate(why)
	}
	f.advance(state.LastSeq)
	return nil
}

// isEmpty reports whether a node that has yet to serve is known to hold nothing.
func (f *follower) isEmpty() bool {
	s := f.proxy.Stats()
	return s.Cache.Disk.Segments == 0 && !slices.ContainsFunc(s.Disks, func(d proxy.DiskStats) bool { return d.State != "ready" })
}

// applyNext applies the purge after the last, on the way to the end of the stream.
func (f *follower) applyNext(stream jetstream.Stream, end uint64) error {
	raw, err := stream.GetMsg(f.ctx, f.at.Applied+1, jetstream.WithGetMsgSubject(f.sealer.subject(purges)))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		raw = &jetstream.RawStreamMsg{Sequence: end}
	} else if err != nil {
		return err
	}
	end = max(end, raw.Sequence)
	f.setPosition(proxy.PurgePosition{Stream: f.at.Stream, Begun: end, Applied: f.at.Applied})
	if err != nil || raw.Sequence != f.at.Applied+1 {
		f.revalidate("a purge is missing from the stream")
	}
	m, proven := f.sealer.open(raw.Subject, raw.Data)
	var outcome answer
	if proven && (m.Purge == nil || m.Purge.Check() != nil) {
		f.revalidate("a purge is of a kind that its version does not know")
	} else if proven {
		outcome = f.apply(*m.Purge)
	}
	if f.ctx.Err() != nil { // The next process applies it.
		return f.ctx.Err()
	}
	f.at.Applied, f.at.Last = raw.Sequence, m.ID
	f.save()
	f.proxy.SetPurgePosition(proxy.PurgePosition{Stream: f.at.Stream, Begun: end, Applied: f.at.Applied})
	if proven { // This goes before any heartbeat that has the new position.
		f.reply(&m, outcome)
	}
	f.setPosition(proxy.PurgePosition{Stream: f.at.Stream, Begun: end, Applied: f.at.Applied})
	return nil
}

// advance records a position that needs no answer.
func (f *follower) advance(end uint64) {
	f.save()
	f.setPosition(proxy.PurgePosition{Stream: f.at.Stream, Begun: end, Applied: f.at.Applied})
}

// save writes the position, unless a purge before it is not durable. The next start then applies that one again.
func (f *follower) save() {
	f.mu.Lock()
	durable := f.undurable == ""
	f.mu.Unlock()
	if durable && f.ctx.Err() == nil {
		f.saver.save(f.at)
	}
}

// apply carries out a purge on this node.
func (f *Fleet) apply(order proxy.PurgeOrder) answer {
	ctx, cancel := context.WithTimeout(f.ctx, applyPatience)
	defer cancel()
	outcome := answerOf(f.proxy.PurgeBy(ctx, order))
	if outcome.Error != "" && f.ctx.Err() == nil {
		f.opts.Logger.Error("one of the fleet's purges failed here, and the next start applies it again", "error", outcome.Error)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.undurable = outcome.Error
	}
	return outcome
}

// revalidate marks all that this node holds as stale.
func (f *Fleet) revalidate(why string) {
	f.opts.Logger.Warn("this node revalidates everything, since " + why)
	f.revalidations.Add(1)
	f.apply(proxy.PurgeOrder{Prefix: "/", Soft: true})
}
