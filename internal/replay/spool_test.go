package replay

import (
	"testing"

	"mproxy/internal/fixture"
)

func TestSpoolReadsBackPastItsResidentPages(t *testing.T) {
	const length = (residentPages+1)*pageSize + 7
	var s spool[int32]
	defer s.close()
	for n := range int32(length) {
		s.add(n)
	}
	fixture.Check(t, s.flush())
	fixture.Equal(t, "pages in memory", len(s.pages), residentPages)
	var buffer []int32
	for at := 5; at < length; {
		for _, n := range fixture.Must(s.read(at, length, &buffer)) {
			if int(n) != at {
				t.Fatalf("record %d is %d", at, n)
			}
			at++
		}
	}
}
