package segments

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"mproxy/internal/syntax"
)

// bootstrap is the "abst" box of HDS, which says what fragments there are (Flash Video File Format 10.1, 2.11).
type bootstrap struct {
	live bool
	end  float64 // of the newest fragment, in seconds
	// These are the first table of each kind. Further ones are for other qualities.
	segmentRuns  []segmentRun
	fragmentRuns []fragmentRun
}

// segmentRun says how many fragments each segment has, from the first on.
type segmentRun struct{ first, fragments int64 }

// fragmentRun is fragments of one length, in seconds. A length of zero marks a discontinuity.
type fragmentRun struct {
	first         int64
	start, length float64
}

// boxReader reads the fields of a box. Past the end it reads zeros, and is marked as cut.
type boxReader struct {
	data []byte
	cut  bool
}

func (r *boxReader) take(n uint64) (field []byte) {
	if n > uint64(len(r.data)) {
		r.data, r.cut = nil, true
		return nil
	}
	field, r.data = r.data[:n], r.data[n:]
	return field
}

func (r *boxReader) number(size uint64) (n uint64) {
	for _, b := range r.take(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (r *boxReader) skipStrings(count uint64) {
	for range count {
		_, r.data, _ = bytes.Cut(r.data, []byte{0})
	}
}

// box returns a reader of the next box, from after its version and flags.
func (r *boxReader) box(name string) *boxReader {
	size, header := r.number(4), uint64(8)
	named := string(r.take(4)) == name
	if size == 1 {
		size, header = r.number(8), 16
	}
	inner := &boxReader{data: r.take(size - header), cut: !named}
	inner.take(4)
	return inner
}

func decodeBootstrap(body []byte) (*bootstrap, error) {
	const liveFlag = 0x20
	r := (&boxReader{data: body}).box("abst")
	r.take(4) // the bootstrap's version
	b := &bootstrap{live: r.number(1)&liveFlag != 0}
	timescale := float64(max(r.number(4), 1))
	b.end = float64(r.number(8)) / timescale
	r.take(8)                  // the SMPTE offset
	r.skipStrings(1)           // the film's name
	r.skipStrings(r.number(1)) // servers
	r.skipStrings(r.number(1)) // qualities
	r.skipStrings(2)           // DRM data and metadata
	whole := true
	for i := range r.number(1) {
		if table := r.box("asrt"); i == 0 {
			whole = b.readSegmentRuns(table)
		}
	}
	if r.number(1) > 0 {
		whole = b.readFragmentRuns(r.box("afrt")) && whole
	}
	if r.cut || !whole {
		return nil, fmt.Errorf("its boxes are cut short or misnamed, or have more than the limit of %d entries", maxListed)
	}
	return b, nil
}

func (b *bootstrap) readSegmentRuns(r *boxReader) (whole bool) {
	r.skipStrings(r.number(1))
	count := r.number(4)
	for i := uint64(0); i < count && count <= maxListed && !r.cut; i++ {
		b.segmentRuns = append(b.segmentRuns, segmentRun{int64(r.number(4)), int64(r.number(4))})
	}
	return count <= maxListed && !r.cut
}

func (b *bootstrap) readFragmentRuns(r *boxReader) (whole bool) {
	timescale := float64(max(r.number(4), 1))
	r.skipStrings(r.number(1))
	count := r.number(4)
	for i := uint64(0); i < count && count <= maxListed && !r.cut; i++ {
		run := fragmentRun{int64(r.number(4)), float64(r.number(8)) / timescale, float64(r.number(4)) / timescale}
		if run.length == 0 {
			r.take(1) // the kind of discontinuity
		}
		b.fragmentRuns = append(b.fragmentRuns, run)
	}
	return count <= maxListed && !r.cut
}

// segments lists the fragments of the rendition whose URLs start with prefix.
func (b *bootstrap) segments(prefix string, used *usage) (list []Segment, err error) {
	if used.count += len(b.fragmentRuns) + len(b.segmentRuns); used.count > maxListed {
		return nil, errTooManySegments
	}
	path, numbers := syntax.Path(prefix), segmentNumbers{runs: b.segmentRuns}
	for i, run := range b.fragmentRuns {
		from, to := b.extent(i)
		if len(list) == 0 {
			numbers.start = run.first
		}
		for n := run.first + from; n < run.first+to; n++ {
			if len(list) > 0 && n <= list[len(list)-1].Sequence {
				return nil, errors.New("the numbers of a bootstrap's fragments go back")
			}
			url := fmt.Sprintf("%sSeg%d-Frag%d%s", path, numbers.of(n), n, prefix[len(path):])
			if err := used.add(url); err != nil {
				return nil, err
			}
			list = append(list, Segment{URL: url, Sequence: n, Duration: seconds(run.length)})
		}
	}
	return list, nil
}

// extent returns which fragments of run i are listed, counted from its first.
func (b *bootstrap) extent(i int) (from, to int64) {
	run := b.fragmentRuns[i]
	if run.length == 0 {
		return 0, 0
	}
	if i+1 < len(b.fragmentRuns) && b.fragmentRuns[i+1].first > run.first {
		to = b.fragmentRuns[i+1].first - run.first
	} else {
		// A live stream's last fragment counts once it is whole, and a film's however short it is.
		const rounding = 0.01
		count := math.Ceil((b.end-run.start)/run.length - rounding)
		if b.live {
			count = math.Floor((b.end-run.start)/run.length + rounding)
		}
		to = int64(min(max(count, 1), math.MaxUint32))
	}
	if b.live {
		from = max(to-liveWindow, 0)
	}
	return from, to
}

// segmentNumbers finds the segments that hold fragments, which must be asked for in order.
type segmentNumbers struct {
	runs  []segmentRun
	start int64 // the first fragment of runs[0]
}

func (s *segmentNumbers) of(fragment int64) int64 {
	for ; len(s.runs) > 0; s.runs = s.runs[1:] {
		run := s.runs[0]
		number := run.first + (fragment-s.start)/max(run.fragments, 1)
		if len(s.runs) == 1 || number < s.runs[1].first {
			return number
		}
		s.start += max(s.runs[1].first-run.first, 0) * run.fragments
	}
	return 1
}
