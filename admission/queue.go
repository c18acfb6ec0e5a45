package admission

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
