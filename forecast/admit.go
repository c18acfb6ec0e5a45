package forecast

import (
	"math"

	"mproxy/admission"
)

// copyPrice is the charge, in hits, for copying a segment into memory. On films, even this small charge halves the
// bytes copied and loses no hits.
const copyPrice = 0.001

// These are the charges for a disk write, in hits, when writeChargeFactor is 1.
const (
	writePrice = 0.1
	// pressedWritePrice is added as the budget for writes runs out.
	pressedWritePrice = 2.0
	// churnPrice is multiplied by the share of the disk's traffic that evicts something, and added too. On films
	// in a small disk, this avoids many writes that would each have brought about a tenth of a hit.
	churnPrice = 35.0
	// That share is averaged over traffic of churnFills times the disk's size.
	churnFills = 4
)

func (p *policy) Admit(a *admission.Access) admission.Reason {
	if p.rivals.inLRUFallback() {
		return p.admitAsLRU(a.Segment)
	} else if p.tier.Level() == admission.Memory {
		return p.admitToMemory(a.Segment)
	}
	p.noteTraffic(a.Segment)
	return p.admitToDisk(a)
}

// admitAsLRU treats the two tiers as one LRU queue: segments enter memory, and move to disk when memory evicts
// them.
func (p *policy) admitAsLRU(s *admission.Segment) admission.Reason {
	switch other := p.peer(); {
	case p.tier.Level() == admission.Memory && p.tier.Other().Holds(s):
		return admission.OnDisk
	case p.tier.Level() == admission.Disk && other != nil && !p.victims.demoting && other.tier.Cost(s) <= other.tier.Capacity():
		return admission.NotWorthAWrite
	}
	return p.tier.MakeRoom(s)
}

// noteTraffic counts a segment that the disk has served or been offered.
func (p *policy) noteTraffic(s *admission.Segment) {
	size := float64(s.Size)
	p.churn.decay(max(1-size/float64(max(p.tier.Capacity(), 1))/churnFills, 0))
	p.churn.Trials += size
}

func (p *policy) admitToMemory(s *admission.Segment) admission.Reason {
	worth := p.worth(s)
	if worth == 0 && p.tier.Other().Holds(s) {
		return admission.OnDisk
	}
	if p.tier.Cost(s) > p.tier.Free() {
		price := max(min(p.price(), p.victims.lowest()), math.SmallestNonzeroFloat32)
		if worth <= price {
			return admission.Unpopular
		}
		if gain, _ := p.demandFor(s).gain(price, 0); gain < copyPrice {
			return admission.NotWorthAWrite
		}
	}
	return p.tier.MakeRoom(s)
}

func (p *policy) admitToDisk(a *admission.Access) admission.Reason {
	s, pressure := a.Segment, p.tier.Budget().WritePressure(p.tier.Now())
	if p.tier.Cost(s) <= p.tier.Free() && pressure < 0.5 {
		return admission.Admitted
	}
	price := p.price()
	expected, churnCharge := p.demandFor(s), p.churnCharge(s)
	gain, longStayGain := expected.gain(price, churnCharge)
	forRewinds := expected.rewindRate > price
	charge := pressedWritePrice*pressure*pressure + max(writePrice*p.rivals.writeChargeFactor(), copyPrice)
	switch {
	case gain <= 0:
		return admission.Unpopular
	case gain < charge:
		return admission.NotWorthAWrite
	case !p.victims.demoting && p.memoryHasRoom(s, price):
		return admission.NotWorthAWrite
	case longStayGain < max(charge, writePrice) && !p.victims.demoting && p.memoryWouldKeep(s, expected.worth()):
		return admission.NotWorthAWrite
	}
	// The price is only an estimate, so check the gain again against the segment that would really be evicted.
	if p.tier.Cost(s) > p.tier.Free() {
		victim, worth := p.worst()
		if worth > price {
			gain, _ = p.demandFor(s).gain(worth, churnCharge)
			if gain < charge {
				p.victims.insert(victim, worth)
				return admission.Unpopular
			}
		}
		p.tier.Evict(victim)
		if !forRewinds {
			p.churn.Events += float64(s.Size)
		}
	}
	return p.tier.MakeRoom(s)
}

// churnCharge returns the extra charge, in hits, for a write to a disk that evicts often. It applies only to video
// on demand. All of a live channel's segments are short-lived, so there the charge would only lose hits.
func (p *policy) churnCharge(s *admission.Segment) float64 {
	if isStandalone(s) || p.file(s.File).track.isLive(s.File) {
		return 0
	}
	return p.rivals.writeChargeFactor() * churnPrice * p.churn.chance(0, 1)
}

func (p *policy) memoryWouldKeep(s *admission.Segment, worth float64) bool {
	m := p.peer()
	if m == nil || m.tier.Cost(s) > m.tier.Capacity() {
		return false
	}
	return m.tier.Holds(s) || m.tier.Cost(s) <= m.tier.Free() || worth > m.victims.price
}

// memoryHasRoom reports whether memory could keep a segment for less than the disk would give up.
func (p *policy) memoryHasRoom(s *admission.Segment, price float64) bool {
	m := p.peer()
	if m == nil || m.tier.Cost(s) > m.tier.Capacity() {
		return false
	}
	return m.tier.Cost(s) <= m.tier.Free() || m.victims.lowest() < price/2
}
