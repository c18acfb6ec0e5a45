package admission

import "math"

// burst is the seconds of bandwidth that an idle disk may spend at once. It is
// just under one so that no ten seconds move more than 1.1 times the budget.
const burst = 0.8

// Budget is the disk's bandwidth. Policies reserve rates against it, which
// decides who is served first; two limiters enforce it on the bytes that move.
// Rates are in bytes a second.
type Budget struct {
	total, writes           limiter
	reserved, reservedWrite float64
	strict                  bool
}

// Limited reports whether there is any budget.
func (b *Budget) Limited() bool { return b.total.rate > 0 || b.writes.rate > 0 }

// Strict reports whether only reserved streams may read; see Config.StrictStreams.
func (b *Budget) Strict() bool { return b.strict }

// Free returns the bandwidth that is not reserved, and the part open to writes.
func (b *Budget) Free() (total, write float64) {
	return b.total.capacity() - b.reserved, b.writes.capacity() - b.reservedWrite
}

// Utilization returns the share of the bandwidth that is reserved.
func (b *Budget) Utilization() float64 { return b.reserved / b.total.capacity() }

// Reserve sets bandwidth aside for reading and writing, if it is free.
func (b *Budget) Reserve(read, write float64) bool {
	const rounding = 1e-3
	if total, writable := b.Free(); read+write > total+rounding || write > writable+rounding {
		return false
	}
	b.reserved += read + write
	b.reservedWrite += write
	return true
}

// Release returns bandwidth that Reserve set aside.
func (b *Budget) Release(read, write float64) {
	b.reserved = max(b.reserved-read-write, 0)
	b.reservedWrite = max(b.reservedWrite-write, 0)
}

// WritePressure is near 0 while writes have bandwidth to spare, and 1 when they have none.
func (b *Budget) WritePressure(now float64) float64 {
	return min(max(b.total.busyUntil-now, b.writes.busyUntil-now, 0)/burst, 1)
}

// ReadPressure is 0 while reads need not wait, and approaches 1 as they queue.
func (b *Budget) ReadPressure(now float64) float64 {
	return min(max(b.total.busyUntil-now-burst/4, 0)/burst, 1)
}

// canWrite reports whether a write fits at once. It must leave half the burst
// to reads, so writes are the first to be dropped.
func (b *Budget) canWrite(now float64, bytes int64) bool {
	return b.total.wait(now, bytes, burst/2) == 0 && b.writes.wait(now, bytes, burst) == 0
}

func (b *Budget) write(now float64, bytes int64) {
	b.total.take(now, bytes)
	b.writes.take(now, bytes)
}

// limiter is a token bucket in its virtual scheduling form. It runs on the
// caller's clock and lets a body larger than the burst through an idle disk.
type limiter struct {
	rate      float64 // zero for no limit
	busyUntil float64 // when everything taken so far is paid for
}

func (l *limiter) capacity() float64 {
	if l.rate == 0 {
		return math.Inf(1)
	}
	return l.rate
}

// wait returns the seconds until bytes may move, given an allowance of seconds.
func (l *limiter) wait(now float64, bytes int64, allowance float64) float64 {
	if l.rate == 0 {
		return 0
	}
	return max(l.busyUntil-now-max(allowance-float64(bytes)/l.rate, 0), 0)
}

func (l *limiter) take(now float64, bytes int64) {
	if l.rate > 0 {
		l.busyUntil = max(l.busyUntil, now) + float64(bytes)/l.rate
	}
}
