package rules

import "slices"

// sketch has a bit for each pair of adjacent bytes in a text. A text can contain another only if its sketch has all of that one's bits.
// So most rules are passed over without reading their patterns, which lie scattered in memory.
type sketch [4]uint64

func (s *sketch) add(text string) {
	for i := 1; i < len(text); i++ {
		bit := text[i-1]*37 + text[i]
		s[bit/64] |= 1 << (bit % 64)
	}
}

func (s *sketch) covers(other *sketch) bool {
	return other[0]&^s[0]|other[1]&^s[1]|other[2]&^s[2]|other[3]&^s[3] == 0
}

// required returns the bits that the path and the host of every request that matches must have between them.
func (m *matcher) required() (all sketch) {
	pieces := func(g glob) []string { return slices.Concat([]string{g.start, g.end}, g.middle) }
	all.addShared(mapped(m.paths, pieces))
	all.addShared(mapped(m.hosts, pieces))
	all.addShared(mapped(m.expressions, func(e expression) []string { return []string{e.literal} }))
	return all
}

// addShared adds the bits that some alternatives have in common. Each is a list of texts that must all be present.
func (s *sketch) addShared(alternatives [][]string) {
	var shared sketch
	for n, texts := range alternatives {
		var one sketch
		for _, text := range texts {
			one.add(text)
		}
		for i := range shared {
			if shared[i] &= one[i]; n == 0 {
				shared[i] = one[i]
			}
		}
	}
	for i := range s {
		s[i] |= shared[i]
	}
}
