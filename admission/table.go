package admission

// Table keeps a T for each of some segments of a tier, densely, so that they can
// be sampled. A segment can be in one Table, Queue or Ranking of its tier at a time.
type Table[T any] struct {
	level Level
	rows  []row[T]
}

type row[T any] struct {
	segment *Segment
	value   T
}

// NewTable returns an empty table.
func NewTable[T any](t *Tier) *Table[T] { return &Table[T]{level: t.level} }

// Len returns the number of segments.
func (t *Table[T]) Len() int { return len(t.rows) }

// Has reports whether a segment is in the table.
func (t *Table[T]) Has(s *Segment) bool {
	i := int(s.slot[t.level])
	return i < len(t.rows) && t.rows[i].segment == s
}

// Get returns the value of a segment that is in the table. The pointer is valid
// until a segment is added or removed.
func (t *Table[T]) Get(s *Segment) *T { return &t.rows[s.slot[t.level]].value }

// At returns row i.
func (t *Table[T]) At(i int) (*Segment, *T) { return t.rows[i].segment, &t.rows[i].value }

// Add adds a segment.
func (t *Table[T]) Add(s *Segment, value T) {
	s.slot[t.level] = int32(len(t.rows))
	t.rows = append(t.rows, row[T]{s, value})
}

// Remove removes a segment that is in the table. The last row takes its place.
func (t *Table[T]) Remove(s *Segment) {
	i, last := int(s.slot[t.level]), len(t.rows)-1
	t.swap(i, last)
	t.rows[last] = row[T]{}
	t.rows = t.rows[:last]
}

func (t *Table[T]) swap(i, j int) {
	t.rows[i], t.rows[j] = t.rows[j], t.rows[i]
	t.rows[i].segment.slot[t.level], t.rows[j].segment.slot[t.level] = int32(i), int32(j)
}

// Queue keeps segments in order of arrival, each with a T.
type Queue[T any] struct {
	table Table[queued[T]]
	order chain[Segment]
}

type queued[T any] struct {
	link  link[Segment]
	value T
}

// NewQueue returns an empty queue.
func NewQueue[T any](t *Tier) *Queue[T] {
	q := &Queue[T]{table: Table[queued[T]]{level: t.level}}
	q.order.link = func(s *Segment) *link[Segment] { return &q.table.Get(s).link }
	return q
}

// Has reports whether a segment is in the queue.
func (q *Queue[T]) Has(s *Segment) bool { return q.table.Has(s) }

// Get returns the value of a segment that is in the queue.
func (q *Queue[T]) Get(s *Segment) *T { return &q.table.Get(s).value }

// Oldest returns the segment at the front, or nil.
func (q *Queue[T]) Oldest() *Segment { return q.order.first }

// Newest returns the segment at the back, or nil.
func (q *Queue[T]) Newest() *Segment { return q.order.last }

// Push puts a segment at the back, whether or not it is already in the queue.
func (q *Queue[T]) Push(s *Segment, value T) {
	if q.Has(s) {
		q.order.remove(s)
		*q.Get(s) = value
	} else {
		q.table.Add(s, queued[T]{value: value})
	}
	q.order.push(s)
}

// Remove removes a segment, and reports whether it was in the queue.
func (q *Queue[T]) Remove(s *Segment) bool {
	if !q.Has(s) {
		return false
	}
	q.order.remove(s)
	q.table.Remove(s)
	return true
}

// Ranking keeps segments in a heap, with the highest rank on top.
type Ranking struct{ table Table[float64] }

// NewRanking returns an empty ranking.
func NewRanking(t *Tier) *Ranking { return &Ranking{Table[float64]{level: t.level}} }

// Len returns the number of segments.
func (r *Ranking) Len() int { return r.table.Len() }

// Has reports whether a segment is ranked.
func (r *Ranking) Has(s *Segment) bool { return r.table.Has(s) }

// Top returns the segment with the highest rank, or nil.
func (r *Ranking) Top() (*Segment, float64) {
	if r.Len() == 0 {
		return nil, 0
	}
	return r.table.rows[0].segment, r.table.rows[0].value
}

// At returns one of the segments. Those with a lower i tend to have a higher rank.
func (r *Ranking) At(i int) *Segment { return r.table.rows[i].segment }

// Set gives a segment its rank, whether or not it had one.
func (r *Ranking) Set(s *Segment, rank float64) {
	if !r.Has(s) {
		r.table.Add(s, rank)
	}
	*r.table.Get(s) = rank
	r.fix(int(s.slot[r.table.level]))
}

// Remove removes a segment, and reports whether it was ranked.
func (r *Ranking) Remove(s *Segment) bool {
	if !r.Has(s) {
		return false
	}
	i := int(s.slot[r.table.level])
	if r.table.Remove(s); i < r.Len() {
		r.fix(i)
	}
	return true
}

func (r *Ranking) fix(i int) {
	rows := r.table.rows
	for parent := (i - 1) / 2; i > 0 && rows[i].value > rows[parent].value; i, parent = parent, (parent-1)/2 {
		r.table.swap(i, parent)
	}
	for child := 2*i + 1; child < len(rows); i, child = child, 2*child+1 {
		if child+1 < len(rows) && rows[child+1].value > rows[child].value {
			child++
		}
		if rows[child].value <= rows[i].value {
			return
		}
		r.table.swap(i, child)
	}
}
