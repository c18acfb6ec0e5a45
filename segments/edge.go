package segments

import (
	"cmp"
	"time"

	"mproxy/internal/syntax"
)

// Edge is how far a manifest's stream has got. It is for comparing the servers that offer one stream.
type Edge struct {
	Live bool
	// ByClock is set if players work out the segments from the time of day, so that the manifest does not move.
	ByClock bool
	Epoch   string
	// Period is how often the stream should gain a segment.
	Period time.Duration
	// Newest has the last segments of its first rendition, in order. It is empty if the manifest lists none.
	Newest []Mark
}

// Mark is one segment's place in its stream.
type Mark struct {
	// Name is a hash of its path and offset. Count is its sequence number, or in an MPD its time in periods.
	Name  ID
	Count int64
	// End is zero if the manifest gives no dates.
	End time.Time
}

// Edge returns how far the manifest's stream has got.
func (m *Manifest) Edge() Edge {
	const marks = 16
	e := Edge{Live: m.Live, Epoch: m.Epoch}
	var r *Rendition
	for i := range m.Renditions { // An MPD's last period is the one that moves.
		if own := m.Renditions[i].Segments; len(own) > 0 && (r == nil || own[0].date.After(r.Segments[len(r.Segments)-1].date)) {
			r = &m.Renditions[i]
		}
	}
	if r == nil {
		return e
	}
	newest := r.Segments[max(len(r.Segments)-marks, 0):]
	e.ByClock, e.Period = r.byClock, max(cmp.Or(m.Refresh, time.Second), meanDuration(newest))
	if r.Name != "" && !r.byClock { // An update period may be far longer than a segment.
		e.Period = max(meanDuration(newest), time.Second/2)
	}
	for _, s := range newest {
		mark := Mark{Name: Hash(syntax.Path(s.URL)).With(ID(s.Offset)), Count: s.Sequence}
		if r.byTime {
			mark.Count = int64((s.mediaTime + s.Duration/2) / e.Period.Round(time.Second/2))
		}
		if !s.date.IsZero() {
			mark.End = s.date.Add(s.Duration)
		}
		e.Newest = append(e.Newest, mark)
	}
	return e
}

// Last returns the mark of the newest segment, or the zero Mark.
func (e *Edge) Last() Mark {
	if len(e.Newest) == 0 {
		return Mark{}
	}
	return e.Newest[len(e.Newest)-1]
}
