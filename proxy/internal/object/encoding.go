package object

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"mproxy/segments"
)

// The stored form of an object is its numbers as varints, then its strings, each after
// its length. Both lists are counted, and they and the flags may only be appended to.
const fewestNumbers, fewestTexts = 12, 10

// ErrUnreadable means that some bytes are not an encoded object.
var ErrUnreadable = errors.New("unreadable metadata")

// flags are stored as bits, lowest first.
func (o *Object) flags() [7]*bool {
	return [...]*bool{&o.AnySite, &o.Live, &o.NeverStale, &o.Dated, &o.Provisional, &o.Settled, &o.Credentialed}
}

// formatBit is set in the flags of every object that records Dated.
const formatBit = 1 << 32

// Encode returns the stored form.
func (o *Object) Encode() []byte {
	flags := int64(formatBit)
	for bit, set := range o.flags() {
		if *set {
			flags |= 1 << bit
		}
	}
	numbers := []int64{
		int64(o.Scope), o.Block, int64(o.Status), o.Size, flags, int64(o.Kind),
		o.Requested, o.Born, o.Expires, o.StaleUntil, o.FallbackUntil, int64(o.Generation),
	}
	g, hasToken := o.Guess, int64(0)
	if g.Asker.HasToken {
		hasToken = 1
	}
	numbers = append(numbers, int64(g.Class), int64(g.Family), int64(g.Asker.Kind), int64(g.Asker.Address), hasToken, int64(o.Meaning))
	numbers = append(numbers, int64(o.Title), int64(o.Manifest))
	for len(numbers) > fewestNumbers && numbers[len(numbers)-1] == 0 { // A number that is left out is read as zero.
		numbers = numbers[:len(numbers)-1]
	}
	texts := []string{
		o.Key, o.Fields, o.CORS, o.Site, o.Upstream, o.ETag, o.LastModified, strings.Join(o.Vary, ","), o.Selector, o.Hints, o.Referrer, o.Tags,
	}
	b := make([]byte, 0, 256+len(o.Key)+len(o.Fields))
	b = append(b, byte(len(numbers)), byte(len(texts)))
	for _, n := range numbers {
		b = binary.AppendVarint(b, n)
	}
	for _, text := range texts {
		b = append(binary.AppendVarint(b, int64(len(text))), text...)
	}
	return b
}

// Decode reads what Encode wrote, in this release or any other.
func Decode(b []byte) (*Object, error) {
	var n [20]int64
	var t [12]string
	if len(b) < 2 || b[0] < fewestNumbers || b[1] < fewestTexts {
		return nil, ErrUnreadable
	}
	all, at := string(b), 2
	for i := range int(b[0]) + min(int(b[1]), len(t)) {
		value, width := binary.Varint(b[at:])
		if width <= 0 {
			return nil, ErrUnreadable
		}
		at += width
		switch text := i - int(b[0]); {
		case text < 0 && i < len(n):
			n[i] = value
		case text >= 0 && (value < 0 || value > int64(len(b)-at)):
			return nil, ErrUnreadable
		case text >= 0:
			t[text], at = all[at:at+int(value)], at+int(value)
		}
	}
	o := &Object{
		Scope: segments.ID(n[0]), Block: n[1], Status: int(n[2]), Size: n[3], Kind: segments.Kind(n[5]),
		Requested: n[6], Born: n[7], Expires: n[8], StaleUntil: n[9], FallbackUntil: n[10], Generation: segments.ID(n[11]), Meaning: segments.ID(n[17]),
		Key: t[0], Fields: t[1], CORS: t[2], Site: t[3], Upstream: t[4], ETag: t[5], LastModified: t[6], Selector: t[8], Hints: t[9], Referrer: t[10],
		Tags: t[11], Title: segments.ID(n[18]), Manifest: segments.ID(n[19]),
	}
	if 0 < n[12] && n[12] < int64(GuessClasses) {
		o.Guess = Guess{GuessClass(n[12]), segments.ID(n[13]), Asker{uint32(n[14]), uint16(n[15]), n[16] != 0}}
	}
	for bit, flag := range o.flags() {
		*flag = n[4]&(1<<bit) != 0
	}
	if n[4]&formatBit == 0 {
		o.Dated = o.LastModified != ""
	}
	if t[7] != "" {
		o.Vary = slices.Collect(strings.SplitSeq(t[7], ","))
	}
	return o, nil
}
