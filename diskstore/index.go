package diskstore

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// The index finds entries by their keys and labels. It is derived from the summaries and the metadata, and each commit
// seals it with a sum over the summaries. If the seal is missing or wrong, a release without an index has written
// the folder, and the index is built again in the background.
const (
	byKeyPrefix   = 'p' // + the start of the key + 0 + id
	byLabelPrefix = 'q' // + label + id
	labelsPrefix  = 'r' // + id: the entry's labels, other than its title
	sealPrefix    = 's' // + 0: the seal

	// indexedKeyBytes keeps an entry's records within what it is charged.
	indexedKeyBytes = 160
	entriesPerStep  = 128
)

// Query selects the entries that have any of some labels or, if there are none, those whose keys start with a prefix.
// An entry's title counts as one of its labels.
type Query struct {
	Prefix string
	Labels []uint64
}

// Select calls visit for the entries that match, perhaps more than once. meta reads the entry's metadata, and returns
// nil if that is damaged. Unless the index is being built, no other entries are read.
func (s *Store) Select(q Query, progress func(), visit func(sum Summary, meta func() []byte)) error {
	return s.reading(func(c *contents) error {
		var failure error
		note := func(err error) {
			if !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrDamaged) && failure == nil {
				failure = err
			}
		}
		indexed, wanted := c.indexed.Load(), func(label uint64) bool { return slices.Contains(q.Labels, label) }
		consider := func(id uint64) {
			progress()
			sum, number, err := c.getSummary(c.db, id)
			note(err)
			meta := func() []byte {
				meta, err := c.readMeta(c.db, id, number)
				note(err)
				return meta
			}
			if err == nil && strings.HasPrefix(sum.Key, q.Prefix) &&
				(q.Labels == nil || indexed || wanted(sum.Title) || slices.ContainsFunc(s.opts.Labels(meta()), wanted)) {
				visit(sum, meta)
			}
		}
		starts := [][]byte{append([]byte{byKeyPrefix}, q.Prefix[:min(len(q.Prefix), indexedKeyBytes)]...)}
		if !indexed {
			starts = [][]byte{{summaryPrefix}}
		} else if q.Labels != nil {
			starts = nil
			for _, label := range q.Labels {
				starts = append(starts, entryKey(byLabelPrefix, label))
			}
		}
		for _, start := range starts {
			note(c.eachID(start, consider))
		}
		return errors.Join(failure, c.fs.err())
	})
}

// eachID visits the IDs that end the catalogue's keys with some start.
func (c *contents) eachID(start []byte, visit func(id uint64)) error {
	it, err := c.db.NewIter(&pebble.IterOptions{LowerBound: start, UpperBound: []byte{start[0] + 1}})
	if err != nil {
		return c.checked(err)
	}
	for it.First(); it.Valid() && len(it.Key()) > 8 && slices.Equal(it.Key()[:min(len(start), len(it.Key()))], start); it.Next() {
		visit(binary.BigEndian.Uint64(it.Key()[len(it.Key())-8:]))
	}
	return c.checked(it.Close())
}

func (c *contents) readMeta(from pebble.Reader, id, number uint64) ([]byte, error) {
	slot, inSlot := slotOf(number)
	if !inSlot {
		r, err := c.getRecord(from, id)
		return r.meta, err
	}
	e, err := c.slots.read(slot, id)
	defer e.release()
	return slices.Clone(e.Meta), err
}

// sealOf returns an entry's share of the seal.
func sealOf(id, number uint64) uint64 {
	mixed := (id ^ number) * 0x9e3779b97f4a7c15
	return mixed ^ mixed>>32
}

// indexKeys returns the keys under which an entry is found. labels is the value of its record of labels.
func indexKeys(sum *Summary, labels []byte) [][]byte {
	byKey := append(append([]byte{byKeyPrefix}, sum.Key[:min(len(sum.Key), indexedKeyBytes)]...), 0)
	keys := [][]byte{binary.BigEndian.AppendUint64(byKey, sum.ID)}
	add := func(label uint64) {
		keys = append(keys, binary.BigEndian.AppendUint64(entryKey(byLabelPrefix, label), sum.ID))
	}
	if sum.Title != 0 {
		add(sum.Title)
	}
	for ; len(labels) >= 8; labels = labels[8:] {
		add(le.Uint64(labels))
	}
	return keys
}

func (w *writer) index(b *batch, sum *Summary, meta []byte) (err error) {
	var labels []byte
	for _, label := range w.store.opts.Labels(meta) {
		if label != sum.Title {
			labels = le.AppendUint64(labels, label)
		}
	}
	if labels != nil {
		err = b.Set(entryKey(labelsPrefix, sum.ID), labels, nil)
	}
	for _, key := range indexKeys(sum, labels) {
		err = errors.Join(err, b.Set(key, nil, nil))
	}
	return err
}

func (w *writer) unindex(b *batch, sum *Summary) error {
	labels, err := w.store.get(b, labelsPrefix, sum.ID, 0)
	if err == nil {
		err = b.Delete(entryKey(labelsPrefix, sum.ID), nil)
	} else if errors.Is(err, ErrNotFound) {
		err = nil
	}
	for _, key := range indexKeys(sum, labels) {
		err = errors.Join(err, b.Delete(key, nil))
	}
	return err
}

// seal vouches for the index as a batch leaves it.
func (w *writer) seal(b *batch) error {
	if b.Empty() || !w.store.indexed.Load() {
		return nil
	}
	return b.Set(entryKey(sealPrefix, 0), le.AppendUint64(nil, w.store.sum), nil)
}

// checkSeal finds out whether the index is whole, once the sum is known.
func (c *contents) checkSeal() {
	seal, err := c.get(c.db, sealPrefix, 0, 8)
	c.indexed.Store(err == nil && le.Uint64(seal) == c.sum || errors.Is(err, ErrNotFound) && c.sum == 0)
}

// buildIndex queues the indexing of the entries from an ID on, a few at a time, so that other changes go between.
// A failure leaves the index unsealed until the next start.
func (w *writer) buildIndex(from uint64) {
	var next uint64
	w.enqueue(change{weight: w.store.opts.Gather, apply: func(b *batch) (err error) {
		if !w.store.indexed.Load() { // An empty catalogue may have replaced a damaged one.
			next, err = w.indexSome(b, from)
		}
		return err
	}, done: func(err error) {
		if err == nil && next != 0 {
			w.buildIndex(next)
		} else if err == nil {
			w.store.indexed.Store(true)
			w.enqueue(change{apply: func(b *batch) error { return b.Delete(entryKey(sealPrefix, 0), nil) }}) // The commit seals it.
		}
	}})
}

// indexSome returns the ID at which to go on, or zero at the end.
func (w *writer) indexSome(b *batch, from uint64) (next uint64, err error) {
	c := w.store.contents
	if from == 0 {
		if err := b.DeleteRange([]byte{byKeyPrefix}, []byte{sealPrefix + 1}, nil); err != nil {
			return 0, err
		}
	}
	it, err := b.NewIter(&pebble.IterOptions{LowerBound: entryKey(summaryPrefix, from), UpperBound: []byte{summaryPrefix + 1}})
	if err != nil {
		return 0, c.checked(err)
	}
	count := 0
	for it.First(); it.Valid() && err == nil; it.Next() {
		if len(it.Key()) != 1+8 || len(it.Value()) < summaryHead {
			continue
		}
		sum, number := decodeSummary(binary.BigEndian.Uint64(it.Key()[1:]), it.Value())
		if count++; count > entriesPerStep {
			next = sum.ID
			break
		}
		sum.Key = string(it.Value()[summaryHead:])
		meta, bad := c.readMeta(b, sum.ID, number)
		if errors.Is(bad, ErrDamaged) || errors.Is(bad, ErrNotFound) { // It can never be served.
			bad = nil
		}
		err = errors.Join(bad, w.index(b, &sum, meta))
		w.step()
	}
	return next, errors.Join(err, c.checked(it.Close()))
}
