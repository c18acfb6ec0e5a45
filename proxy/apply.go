package proxy

import (
	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/segments"
)

// apply carries out a plan that was made for the piece id, whose entry is own.
func (c *cache) apply(plan *admission.Plan, id segments.ID, own entry) {
	var lost, batch []segments.ID
	for _, a := range plan.Actions {
		if a.Verb != admission.Spill && len(batch) > 0 {
			c.spill(batch)
			batch = nil
		}
		*c.stamp(a.ID)++
		e := c.held[a.ID]
		if a.Verb == admission.Load {
			e = c.unwritten[a.ID]
		} else if a.ID == id && own.object != nil && a.Verb == admission.Keep {
			e = own
		}
		switch {
		case a.Verb == admission.Drop:
			c.discard(a.Level, a.ID)
		case e.object == nil: // the body went missing after the controller counted on it
			lost = append(lost, a.ID)
		case a.Verb == admission.Spill:
			batch = append(batch, a.ID)
		case a.Level == admission.Disk:
			c.write(a.Segment, e)
		case c.held[a.ID].object == nil:
			c.held[a.ID] = e.retain()
			c.toSettle = append(c.toSettle, a.ID)
		}
	}
	for _, id := range lost {
		c.forget(id)
	}
}

func (c *cache) discard(level admission.Level, id segments.ID) {
	if level == admission.Disk {
		c.opened.Remove(id)
		c.disk.Remove(uint64(id))
	}
	from := [...]map[segments.ID]entry{admission.Disk: c.unwritten, admission.Memory: c.held}[level]
	if e, ok := from[id]; ok {
		delete(from, id)
		c.release(e)
	}
}

func (c *cache) write(s *admission.Segment, e entry) {
	id := s.ID
	summary := diskstore.Summary{ID: uint64(id), Key: e.key, Size: e.body.Size, Position: s.Position}
	if s.File != nil && s.File.Title != nil {
		summary.Title, summary.File = uint64(s.File.Title.ID), uint64(s.File.ID)
	}
	c.unwritten[id] = e.retain()
	c.unwrittenBytes += e.body.Size + objectCost
	c.disk.Put(summary, e.encode(), e.body.Retain(), func(err error) { c.written(id, e, err) })
}

// written hears from the store that a body is durable, or never will be.
func (c *cache) written(id segments.ID, e entry, err error) {
	if err != nil {
		c.warn("cannot write to the cache folder; serving from memory and the origin meanwhile", err)
	}
	c.mu.Lock()
	defer c.unlock()
	c.unwrittenBytes -= e.body.Size + objectCost
	c.release(e)
	if now := c.unwritten[id]; now.body == e.body {
		delete(c.unwritten, id)
		c.release(now)
		if err != nil {
			c.forget(id)
		}
	}
}

// settle moves bodies that have joined the memory tier out of the buffers and
// files they came in.
func (c *cache) settle(ids []segments.ID) {
	var batch readAhead
	for _, id := range ids {
		c.mu.Lock()
		e, ok := c.held[id]
		if ok {
			e.body.Retain()
		}
		c.unlock()
		if !ok {
			continue
		}
		kept, err := batch.from(e.body)
		if err == nil {
			kept, err = c.memory.Keep(kept)
		}
		c.mu.Lock()
		switch now := c.held[id]; {
		case err != nil && now.body == e.body:
			c.forget(id)
		case err != nil:
		case now.body == e.body:
			c.held[id] = entry{now.object, kept}
			c.release(now)
		default:
			c.release(entry{body: kept})
		}
		c.release(e)
		c.unlock()
	}
}
