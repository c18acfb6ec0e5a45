package admission

// slabSize segments are allocated together. The collector then has a few thousand objects
// to mark for a million segments, and takes a fraction of the time.
const slabSize = 682 // 32 KiB

// slabs hands out segments, and takes back those that nothing holds.
type slabs struct {
	fresh []Segment
	spare []*Segment
	// unheld were without a holder at some point in the latest plan, which may still name them.
	unheld []*Segment
}

func (p *slabs) new(value Segment) (s *Segment) {
	if last := len(p.spare) - 1; last >= 0 {
		s, p.spare = p.spare[last], p.spare[:last]
	} else {
		if len(p.fresh) == 0 {
			p.fresh = make([]Segment, slabSize)
		}
		s, p.fresh = &p.fresh[0], p.fresh[1:]
	}
	value.life = s.life + 1
	*s = value
	return s
}

// sweep takes back what the latest plan left without a holder.
func (p *slabs) sweep() {
	for _, s := range p.unheld {
		if s.held == 0 && !s.spare {
			*s, p.spare = Segment{spare: true, life: s.life}, append(p.spare, s)
		}
	}
	p.unheld = p.unheld[:0]
}
