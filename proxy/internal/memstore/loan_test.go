package memstore

import (
	"errors"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

func TestLoansAreEvictedByRiskAndOnlyIfThatFreesMemory(t *testing.T) {
	const size = 1 << 20
	s := New(Options{Limit: 4 * size, BufferLimit: 4 * size, Floor: size})
	defer s.Close()
	cached := s.Adopt(make([]byte, size))
	fixture.Equal(t, "it may be held while the floor is free", cached.MayHold(), true)
	loans := []*Loan{cached.Retain().Lend(0, Resumable)}
	for _, risk := range []Risk{Breaks, MayBreak, Resumable} {
		loans = append(loans, s.Adopt(make([]byte, size)).Lend(0, risk))
	}
	fixture.Equal(t, "it may be held in the floor", cached.MayHold(), false)
	time.Sleep(stalledGrace)
	for kept := 3; kept >= 2; kept-- {
		fixture.Equal(t, "there is room", s.Reserve(size), true)
		for i, l := range loans {
			_, err := l.Next(0)
			fixture.Equal(t, "evicted", errors.Is(err, ErrLeftBehind), i >= kept)
		}
	}
	for _, l := range loans {
		l.Close()
	}
	cached.Release()
	fixture.Equal(t, "only the reservations are left", s.Used(), 2*size)
}
