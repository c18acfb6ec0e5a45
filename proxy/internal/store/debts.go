package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"
)

// The purges that a disk has missed are saved in notes on the other disks, so that they survive a restart.

const (
	// A note's key is missedPurgesKeyPrefix followed by the disk's path. Its value lists the purged prefixes, one
	// on each line.
	missedPurgesKeyPrefix = "q"
	// notesTimeout is how long a disk waits for the other disks' notes before its contents are served. If a note
	// about it arrives later, the disk is set aside.
	notesTimeout = 300 * time.Millisecond
)

var errMissedPurge = errors.New("it has missed a purge")

func (v *volume) addMissedPrefix(prefix string) {
	if len(v.missedPrefixes) == maxPendingPrefixes {
		v.missedPrefixes = []string{""}
	} else if !slices.ContainsFunc(v.missedPrefixes, func(known string) bool { return strings.HasPrefix(prefix, known) }) {
		v.missedPrefixes = append(v.missedPrefixes, prefix)
	}
}

// saveMissedPurge records that some disks have missed a purge, and reports whether another disk has stored that
// record durably.
func (s *Store) saveMissedPurge(ctx context.Context, missed []*volume, prefix string) bool {
	s.mu.Lock()
	for _, v := range missed {
		v.addMissedPrefix(prefix)
		s.saveNote(missedPurgesKeyPrefix+v.Path, []byte(strings.Join(v.missedPrefixes, "\n")+"\n"))
	}
	s.unlock()
	durable := false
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
			v.pending.add(Selection{Prefix: prefix})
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
