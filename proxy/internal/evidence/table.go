package evidence

import (
	"math"
	"sync"

	"mproxy/internal/lru"
)

// maxQuestions bounds the questions that are being put to origins at one time.
const maxQuestions = 1024

// Table holds facts up to a number of bytes, and then drops the least recently used. It is safe for concurrent use.
type Table struct {
	limit int64

	mu    sync.Mutex
	facts *lru.Table[Key, Fact]
	bytes int64
	// eras counts the times that the facts of each scope have been voided.
	eras [Server + 1]uint32
	// asking has a channel for each question that is with an origin. It is closed when the answer is in.
	asking map[Key]chan struct{}
}

// NewTable returns an empty table that takes at most limit bytes.
func NewTable(limit int64) *Table {
	t := &Table{limit: limit, asking: map[Key]chan struct{}{}}
	t.facts = lru.New(math.MaxInt, func(_ Key, f Fact) { t.bytes -= f.cost() })
	return t
}

// Get returns the fact under a key, or the zero Fact if there is none or it has ended.
func (t *Table) Get(key Key, now int64) Fact {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, found := t.facts.Get(key)
	if found && (now >= f.Until || t.isVoid(f)) {
		t.facts.Remove(key)
		return Fact{}
	}
	f.era = 0
	return f
}

// Record puts each fact in the place of any with its key. A fact that has only a key removes that key.
func (t *Table) Record(facts ...Fact) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range facts {
		t.record(f)
	}
}

// RecordIfNew records a fact unless there is one with its key.
func (t *Table) RecordIfNew(f Fact) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if old, found := t.facts.Peek(f.Key); !found || t.isVoid(old) {
		t.record(f)
	}
}

func (t *Table) record(f Fact) {
	t.facts.Remove(f.Key)
	if f.Known() {
		f.era = t.eras[f.Scope]
		t.facts.Add(f.Key, f)
		t.bytes += f.cost()
	}
	for t.bytes > t.limit {
		t.facts.RemoveOldest()
	}
}

// Void ends the facts up to some scope, except that guesses have been confirmed. It takes no time: each goes when it is next looked at.
func (t *Table) Void(widest Scope) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for scope := range widest + 1 {
		t.eras[scope]++
	}
}

func (t *Table) isVoid(f Fact) bool {
	return f.era != t.eras[f.Scope] && (f.Record == nil || f.Record.Agreements == 0)
}

// Bytes returns the memory that the facts take.
func (t *Table) Bytes() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.bytes
}

// Ask lets one caller at a time find out a fact. That caller gets a function, which it must call when it
// has recorded the answer. Every caller gets a channel that is closed then, or at once if too many questions are open.
func (t *Table) Ask(key Key) (answered <-chan struct{}, finish func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if open := t.asking[key]; open != nil {
		return open, nil
	}
	done := make(chan struct{})
	if len(t.asking) == maxQuestions {
		close(done)
		return done, nil
	}
	t.asking[key] = done
	return done, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.asking, key)
		close(done)
	}
}
