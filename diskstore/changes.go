package diskstore

import (
	"bytes"
	"errors"
	"io"
	"slices"
)

func (w *writer) put(b *batch, sum *Summary, meta []byte, body io.WriterTo) error {
	if err := w.remove(b, sum.ID); err != nil {
		return err
	}
	if err := w.write(b, sum, meta, body); err != nil {
		return err
	}
	return w.index(b, sum, meta)
}

// write adds an entry in a slot or a file.
func (w *writer) write(b *batch, sum *Summary, meta []byte, body io.WriterTo) error {
	if err := w.store.opts.Fault(true); err != nil {
		return err
	}
	r := record{size: sum.Size, meta: meta}
	if fitsSlot(meta, sum.Size) {
		slot, err := w.store.slots.write(sum.ID, meta, body)
		if err != nil {
			return err
		}
		b.placed[sum.ID], r.number = slot, slotMark|uint64(slot)
	} else if err := w.writeBody(b, &r, body); err != nil {
		return err
	} else if err := b.Set(entryKey(recordPrefix, sum.ID), r.encode(), nil); err != nil {
		return err
	}
	w.store.sum += sealOf(sum.ID, r.number)
	return b.Set(entryKey(summaryPrefix, sum.ID), encodeSummary(sum, r.number), nil)
}

// update edits a file's record, or moves a small entry to a new slot.
func (w *writer) update(b *batch, id uint64, edit func(meta []byte) []byte) error {
	sum, number, err := w.store.getSummary(b, id)
	if r, missing := w.store.getRecord(b, id); err == nil && missing == nil {
		old := r.meta
		r.meta = edit(old)
		return errors.Join(b.Set(entryKey(recordPrefix, id), r.encode(), nil), w.relabel(b, &sum, old, r.meta))
	}
	slot, inSlot := slotOf(number)
	var e Entry
	if inSlot {
		e, err = w.store.slots.read(slot, id)
	}
	if err != nil || !inSlot {
		return nil //nolint:nilerr // it has gone or is damaged, so there is nothing to update
	}
	defer e.Recycle()
	meta := edit(e.Meta)
	if err := w.write(b, &sum, meta, bytes.NewReader(e.Data)); err != nil {
		return err
	}
	if !fitsSlot(meta, sum.Size) { // it has become a file
		delete(b.placed, id)
		w.store.slots.dropHint(id)
	}
	b.replaced = append(b.replaced, slot)
	w.store.sum -= sealOf(id, number)
	return w.relabel(b, &sum, e.Meta, meta)
}

func (w *writer) relabel(b *batch, sum *Summary, old, meta []byte) error {
	if labels := w.store.opts.Labels; slices.Equal(labels(old), labels(meta)) {
		return nil
	}
	return errors.Join(w.unindex(b, sum), w.index(b, sum, meta))
}

func (w *writer) remove(b *batch, id uint64) error {
	w.store.slots.dropHint(id)
	sum, number, err := w.store.getSummary(b, id)
	if err == nil {
		w.store.sum -= sealOf(id, number)
		_ = w.unindex(b, &sum) // Select passes over what is left of it, and damage is reported by the commit.
	}
	switch slot, inSlot := slotOf(number); {
	case errors.Is(err, ErrNotFound):
		return nil
	case inSlot:
		delete(b.placed, id)
		w.store.slots.release(slot)
		return b.Delete(entryKey(summaryPrefix, id), nil)
	case err == nil: // if it is unreadable, the next start sweeps its body
		w.unlink(number)
	}
	return errors.Join(b.Delete(entryKey(recordPrefix, id), nil), b.Delete(entryKey(summaryPrefix, id), nil))
}
