package admission

// link and chain make an intrusive doubly linked list.
type link[T any] struct{ prev, next *T }

type chain[T any] struct {
	link        func(*T) *link[T]
	first, last *T
	count       int
}

func (c *chain[T]) push(x *T) {
	*c.link(x) = link[T]{prev: c.last}
	if c.last == nil {
		c.first = x
	} else {
		c.link(c.last).next = x
	}
	c.last = x
	c.count++
}

func (c *chain[T]) remove(x *T) {
	l := c.link(x)
	if l.prev == nil {
		c.first = l.next
	} else {
		c.link(l.prev).next = l.next
	}
	if l.next == nil {
		c.last = l.prev
	} else {
		c.link(l.next).prev = l.prev
	}
	*l = link[T]{}
	c.count--
}
