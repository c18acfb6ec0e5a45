package fleet

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"mproxy/diskstore"
	"mproxy/internal/testkit/fixture"
)

func TestOnlyTheFleetsOwnMessagesAreBelieved(t *testing.T) {
	const secret = "the-secret-of-this-fleet"
	ours, theirs := newSealer(secret), newSealer("the-secret-of-another-fleet")
	subject := ours.subject(everyone)
	data := fixture.Must(ours.seal(subject, &message{Kind: kindGoodbye, From: "a"}))
	opens := func(s sealer, subject string, data []byte) bool {
		m, ok := s.open(subject, data)
		return ok && m.From != ""
	}
	fixture.Equal(t, "as it was sent", opens(ours, subject, data), true)
	fixture.Equal(t, "with another secret", opens(theirs, subject, data), false)
	fixture.Equal(t, "on another subject", opens(ours, ours.subject(purges), data), false)
	fixture.Equal(t, "changed", opens(ours, subject, bytes.Replace(data, []byte(`"a"`), []byte(`"b"`), 1)), false)
	fixture.Equal(t, "cut short", opens(ours, subject, data[:5]), false)
	fixture.Equal(t, "the secret is sent", bytes.Contains(append(data, subject...), []byte(secret)), false)
	fixture.Equal(t, "two fleets share a subject", subject == theirs.subject(everyone), false)
}

func TestAPositionIsReadBackOnlyIfItIsSound(t *testing.T) {
	dir, position := t.TempDir(), savedPosition{"STREAM", "LAST", 17}
	saver := newSaver(dir, slog.New(slog.DiscardHandler))
	saver.save(position)
	fixture.Equal(t, "files written in a folder that is no cache", len(fixture.Must(os.ReadDir(dir))), 0)
	fixture.Check(t, os.WriteFile(filepath.Join(dir, "MPROXY"), nil, 0o600))
	saver.save(position)
	fixture.Equal(t, "the position", readPosition(dir), position)
	fixture.Check(t, diskstore.Check(dir))
	path := filepath.Join(dir, diskstore.FleetName)
	fixture.Check(t, os.WriteFile(path, bytes.Replace(fixture.Must(os.ReadFile(path)), []byte(" 17 "), []byte(" 97 "), 1), 0o600))
	fixture.Equal(t, "a damaged position", readPosition(dir), savedPosition{})
}

func TestAViewAddsUpItsNodes(t *testing.T) {
	view := viewOf("connected", []Node{
		{Name: "b", Totals: Totals{ServedBytes: 100, OriginBytes: 50}, Titles: []Title{{"/up/", 2, 1}, {"/cars/", 3, 1}}},
		{Name: "a", Totals: Totals{ServedBytes: 100}, Titles: []Title{{"/up/", 2, 4}}},
	})
	fixture.Equal(t, "the byte hit ratio", view.Totals.ByteHitRatio, 0.75)
	fixture.Equal(t, "the top title", view.Titles[0], Title{"/up/", 4, 5})
}
