package evidence

import (
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

func TestAFactLastsUntilItsEndOrItsRemoval(t *testing.T) {
	table, key := NewTable(1<<20), Key{Open, URL, 1}
	table.Record(Fact{Key: key, Holds: true, Until: 10})
	table.RecordIfNew(Fact{Key: key, Until: 99})
	fixture.Equal(t, "before its end", table.Get(key, 9).Holds, true)
	fixture.Equal(t, "in another scope", table.Get(Key{Open, Viewer, 1}, 9).Known(), false)
	fixture.Equal(t, "at its end", table.Get(key, 10).Known(), false)
	table.Record(Fact{Key: key, Until: 10}, Fact{Key: key})
	fixture.Equal(t, "bytes after its removal", table.Bytes(), 0)
}

func TestTheTableKeepsToItsBytesAndToWhatIsUsed(t *testing.T) {
	const limit = 100_000
	table, used := NewTable(limit), Key{CORS, Server, 0}
	for id := range segments.ID(1000) {
		table.Record(Fact{Key: Key{CORS, Server, id}, Text: strings.Repeat("x", 5000), Until: 10})
		fixture.Equal(t, "the fact in use is kept", table.Get(used, 0).Known(), true)
		fixture.Equal(t, "it is within its limit", table.Bytes() <= limit, true)
	}
	table.Void(URL)
	fixture.Equal(t, "a wider fact is kept", table.Get(used, 0).Known(), true)
	table.Void(Server)
	for id := range segments.ID(1000) {
		fixture.Equal(t, "a void fact is known", table.Get(Key{CORS, Server, id}, 0).Known(), false)
	}
	fixture.Equal(t, "bytes", table.Bytes(), 0)
}

func TestOneCallerAsksAndTheOthersWait(t *testing.T) {
	table := NewTable(0)
	first, finish := table.Ask(Key{})
	second, also := table.Ask(Key{})
	fixture.Equal(t, "the second waits for the first", first == second && also == nil, true)
	finish()
	<-second
	for id := range segments.ID(maxQuestions + 1) {
		_, finish := table.Ask(Key{ID: id})
		fixture.Equal(t, "it may ask", finish != nil, id < maxQuestions)
	}
}
