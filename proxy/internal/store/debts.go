package store

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// The purges that a disk has missed are saved in notes on the other disks, so that they survive a restart.

const (
	// A note's key is missedPurgesKeyPrefix followed by the disk's path. Its value lists the purged prefixes, one
	// on each line. A label is written as labelMark and its number.
	missedPurgesKeyPrefix, labelMark = "q", "#"
	// notesTimeout is how long a disk waits for the other disks' notes before its contents are served. If a note
	// about it arrives later, the disk is set aside.
	notesTimeout = 300 * time.Millisecond
)

var errMissedPurge = errors.New("it has missed a purge")

// pendingPurges are the purges that a disk has missed. They are applied, to all scopes, when it is opened or
// returns to service.
type pendingPurges struct {
	keys     map[segments.ID]bool
	prefixes []string
	labels   []segments.ID
}

func (o *pendingPurges) add(sel Selection) {
	if o.keys == nil {
		o.keys = map[segments.ID]bool{}
	}
	switch {
	case o.has(sel.Prefix) && sel.Exact, sel.Labels == nil && slices.Contains(o.prefixes, sel.Prefix):
	case len(o.keys) == maxPendingKeys, len(o.prefixes) == maxPendingPrefixes, len(o.labels) >= maxPendingLabels:
		*o = pendingPurges{prefixes: []string{""}}
	case sel.Labels != nil:
		o.labels = append(o.labels, sel.Labels...)
	case sel.Exact:
		o.keys[segments.Hash(sel.Prefix)] = true
	default:
		o.prefixes = append(o.prefixes, sel.Prefix)
	}
}

func (o *pendingPurges) has(key string) bool {
	return len(o.keys) > 0 && o.keys[segments.Hash(object.URLOf(key))] ||
		slices.ContainsFunc(o.prefixes, func(prefix string) bool { return startsLike(key, prefix) })
}

func (v *volume) addMissedPrefix(prefix string) {
	if len(v.missedPrefixes) == maxPendingLabels {
		v.missedPrefixes = []string{""}
	} else if !slices.ContainsFunc(v.missedPrefixes, func(known string) bool { return strings.HasPrefix(prefix, known) }) {
		v.missedPrefixes = append(v.missedPrefixes, prefix)
	}
}

// saveMissedPurge records that some disks have missed a purge, and reports whether another disk has stored that
// record durably.
func (s *Store) saveMissedPurge(ctx context.Context, missed []*volume, sel *Selection) bool {
	s.mu.Lock()
	for _, v := range missed {
		if sel.Labels == nil {
			v.addMissedPrefix(sel.Prefix)
		}
		for _, label := range sel.Labels {
			v.addMissedPrefix(labelMark + strconv.FormatUint(uint64(label), 10))
		}
		s.saveNote(missedPurgesKeyPrefix+v.Path, []byte(strings.Join(v.missedPrefixes, "\n")+"\n"))
	}
	s.unlock()
	return s.syncAnyBut(ctx, missed)
}

// syncAnyBut reports whether what is queued has become durable on any disk but some.
func (s *Store) syncAnyBut(ctx context.Context, missed []*volume) (durable bool) {
	for _, v := range s.volumes {
		if !slices.Contains(missed, v) && s.isReady(v) && !v.store.Failing() && v.sync(ctx) == nil {
			durable = true
		}
	}
	return durable
}

// loadMissedPurges reads a note, saved before this process started, of the purges that the disk at path has
// missed.
func (s *Store) loadMissedPurges(path string, note []byte) {
	s.mu.Lock()
	defer s.unlock()
	for _, v := range s.volumes {
		if v.Path != path {
			continue
		}
		for line := range strings.Lines(string(note)) {
			prefix := strings.TrimSuffix(line, "\n")
			v.addMissedPrefix(prefix)
			if label, err := strconv.ParseUint(strings.TrimPrefix(prefix, labelMark), 10, 64); err == nil {
				v.pending.add(Selection{Labels: []segments.ID{segments.ID(label)}})
			} else {
				v.pending.add(Selection{Prefix: prefix})
			}
		}
		if v.restoring {
			s.setAside(v, errMissedPurge)
		}
	}
}

// awaitNotes waits until the other disks' notes are read, so that the purges that v missed are known before its
// contents are served.
func (s *Store) awaitNotes(ctx context.Context, v *volume) {
	v.notesRead()
	waiting, cancel := context.WithTimeout(ctx, notesTimeout)
	defer cancel()
	for _, other := range s.volumes {
		select {
		case <-other.notes.Done():
		case <-waiting.Done():
		}
	}
	s.mu.Lock()
	defer s.unlock()
	v.restoring = true
}

// clearMissedPurges deletes the note of a disk's missed purges, once the disk is ready and its erasures are
// durable.
func (s *Store) clearMissedPurges(ctx context.Context, v *volume) {
	s.mu.Lock()
	prefixes := slices.Clone(v.missedPrefixes)
	s.unlock()
	if len(prefixes) == 0 || v.sync(ctx) != nil {
		return
	}
	s.mu.Lock()
	defer s.unlock()
	if v.ready() && !s.released && slices.Equal(prefixes, v.missedPrefixes) {
		v.missedPrefixes = nil
		s.saveNote(missedPurgesKeyPrefix+v.Path, nil)
	}
}
