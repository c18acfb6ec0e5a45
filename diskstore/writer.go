package diskstore

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// A batch is committed at either limit. They bound its descriptors and memory.
	maxBatchFiles = 64
	maxBatchBytes = 16 << 20
	writeSize     = 32 << 10
	// Changes wait for others for up to batchDelay, or until their bodies add up to
	// Options.Gather. A commit costs a sync and a wake-up, however little it holds.
	batchDelay = 250 * time.Millisecond
	// restAfterFailure is how long the store asks for no writes after one fails.
	restAfterFailure = time.Second
)

// change is one queued operation, to be applied to the open batch.
type change struct {
	apply func(*batch) error
	// done, if set, hears the outcome once it is durable.
	done func(error)
	// weight counts towards Options.Gather.
	weight int64
}

// batch gathers changes that become visible together.
type batch struct {
	*pebble.Batch
	bodies []*os.File // written, and not yet synced
	// placed has the slots that were written, by ID. Those that an update has
	// replaced stay readable until the commit.
	placed   map[uint64]uint32
	replaced []uint32
}

// writer applies changes in order, committing as many together as are waiting.
type writer struct {
	store          *Store
	nextNumber     uint64
	pendingUnlinks []uint64     // bodies that could not be unlinked yet
	failedAt       atomic.Int64 // Unix nanoseconds
	stepAt         atomic.Int64 // likewise, or zero while it is idle
	due            *time.Timer
	stopped        chan struct{}

	mu struct {
		sync.Mutex
		queue    []change
		weight   int64
		stopping bool
	}
}

// Put queues a new entry, replacing any with its ID. The body is read later, from
// another goroutine, which then calls done with the outcome.
func (s *Store) Put(sum Summary, meta []byte, body io.WriterTo, done func(error)) {
	s.writer.enqueue(change{func(b *batch) error { return s.writer.put(b, &sum, meta, body) }, done, Cost(sum.Size)})
}

// Update queues a change to an entry's metadata, if the entry exists. The edit
// runs later, on another goroutine.
func (s *Store) Update(id uint64, edit func(meta []byte) []byte) {
	s.writer.enqueue(change{apply: func(b *batch) error { return s.writer.update(b, id, edit) }})
}

// Remove queues the removal of an entry, if it exists.
func (s *Store) Remove(id uint64) {
	s.writer.enqueue(change{apply: func(b *batch) error { return s.writer.remove(b, id) }})
}

// SetNote queues a small record of the caller's own. A nil value deletes it.
func (s *Store) SetNote(key string, value []byte) {
	s.writer.enqueue(change{apply: func(b *batch) error {
		if value == nil {
			return b.Delete(append([]byte{notePrefix}, key...), nil)
		}
		return b.Set(append([]byte{notePrefix}, key...), value, nil)
	}})
}

// Sync waits until everything queued so far is durable.
func (s *Store) Sync(ctx context.Context) error {
	outcome := make(chan error, 1)
	s.writer.enqueue(change{func(*batch) error { return nil }, func(err error) { outcome <- err }, s.opts.Gather})
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Failing reports whether the disk is refusing writes. It clears by itself, so
// that the next write tries the disk again.
func (s *Store) Failing() bool {
	return s.stalled.Load() > 0 || s.Hung() || time.Since(time.Unix(0, s.writer.failedAt.Load())) < restAfterFailure
}

func (w *writer) start(s *Store, live inventory) {
	w.store, w.nextNumber = s, s.firstNumber
	w.due, w.stopped = time.NewTimer(batchDelay), make(chan struct{})
	if !s.indexed.Load() {
		w.buildIndex(0)
	}
	go func() {
		defer close(w.stopped)
		s.sweep(live.files)
		s.slots.sweep(live.slots)
		live = inventory{}
		w.run()
	}()
}

func (w *writer) enqueue(c change) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.mu.stopping {
		if c.done != nil {
			go c.done(os.ErrClosed) // never from the caller's goroutine, which may hold a lock
		}
		return
	}
	w.mu.queue, w.mu.weight = append(w.mu.queue, c), w.mu.weight+c.weight
	if w.mu.weight >= w.store.opts.Gather {
		w.due.Reset(0)
	} else if len(w.mu.queue) == 1 {
		w.due.Reset(batchDelay)
	}
}

func (w *writer) stop() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.mu.stopping = true
	w.due.Reset(0)
	return w.stopped
}

func (w *writer) run() {
	for stopping := false; !stopping; {
		<-w.due.C
		w.mu.Lock()
		queue := w.mu.queue
		w.mu.queue, w.mu.weight, stopping = nil, 0, w.mu.stopping
		w.mu.Unlock()
		for len(queue) > 0 {
			w.step()
			queue = queue[w.commit(queue):]
		}
		w.stepAt.Store(0)
	}
}

// commit applies as many changes as fit in one batch, and returns their number.
func (w *writer) commit(queue []change) int {
	if err := w.store.repair(); err != nil {
		for i := range queue {
			w.finish(&queue[i], err)
		}
		return len(queue)
	}
	b := &batch{Batch: w.store.db.NewIndexedBatch(), placed: map[uint64]uint32{}}
	var outcomes []error
	mostFiles := min(cmp.Or(w.store.opts.OpenFiles, maxBatchFiles), maxBatchFiles)
	for _, c := range queue {
		outcomes = append(outcomes, c.apply(b))
		w.step()
		if len(b.bodies) == mostFiles || b.Len()+len(b.placed)*slotSize >= maxBatchBytes {
			break
		}
	}
	// The caller is told to remove a body that failed to sync. Should a crash come first,
	// a checksum keeps anything but a whole version of it from being served.
	var err error
	for _, f := range b.bodies {
		startWriting(f)
	}
	for _, f := range b.bodies {
		err = errors.Join(err, syncData(f), f.Close())
		w.step()
	}
	slots := &w.store.slots
	if len(b.placed) > 0 {
		err = errors.Join(err, syncData(slots.file))
	}
	err = errors.Join(err, w.seal(b), b.Commit(pebble.Sync), b.Close(), w.store.fs.err())
	for id, slot := range b.placed {
		slots.setHint(id, slot)
	}
	for _, slot := range b.replaced {
		slots.release(slot)
	}
	for i, outcome := range outcomes {
		w.finish(&queue[i], errors.Join(outcome, err))
	}
	return len(outcomes)
}

// finish reports a change's outcome, and lets go of what it refers to.
func (w *writer) finish(c *change, outcome error) {
	if outcome != nil {
		w.failedAt.Store(time.Now().UnixNano())
	}
	if c.done != nil {
		c.done(outcome)
	}
	*c = change{}
}
