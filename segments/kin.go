package segments

import (
	"slices"
	"strings"

	"mproxy/internal/syntax"
)

// This file finds all that belongs to a title. A title goes by several names, since an object is named
// after what was known when it was fetched: its multivariant playlist, its media playlist or only its path.

// maxKin bounds the names that one name leads to.
const maxKin = 256

// relate records that whatever goes by one name is part of what goes by another.
func (x *Index) relate(whole, part ID) {
	if kin, _ := x.kin.Get(whole); whole != part && !slices.Contains(kin, part) {
		x.kin.Add(whole, append(kin[max(len(kin)+1-maxKin, 0):], part))
	}
}

// Kin returns the values of Place.Title and Place.Manifest that a title's objects may have had. name is the title's, or a manifest's path.
func (x *Index) Kin(scope ID, name string) []ID {
	kin := []ID{scope.With(Hash(name))}
	if p, ok := x.playlists.Peek(kin[0]); ok && p.title != "" {
		kin = append(kin, scope.With(Hash(p.title)))
	}
	return x.WithKin(kin)
}

// WithKin appends to some names all that they lead to.
func (x *Index) WithKin(kin []ID) []ID {
	for i := 0; i < len(kin) && len(kin) < 4*maxKin; i++ {
		parts, _ := x.kin.Peek(kin[i])
		for _, part := range parts {
			if !slices.Contains(kin, part) {
				kin = append(kin, part)
			}
		}
	}
	return kin
}

// top returns the name of the highest manifest that is known to lead to a playlist.
func (p *playlist) top(scope ID) ID {
	if p.title != "" {
		return scope.With(Hash(p.title))
	}
	return p.id
}

// KeysOf tells which keys belong to a title by their shape alone, as is needed once its manifests are forgotten.
// They all start with prefix. belongs may run beside any other call.
func (x *Index) KeysOf(name string) (prefix string, belongs func(key string) bool) {
	slash := strings.LastIndexByte(name, '/') + 1
	word, _, _ := strings.Cut(name[slash:], "_")
	return strings.TrimSuffix(name[:slash]+word, "/"), func(key string) bool {
		path, g := syntax.Path(key), x.guess(key)
		return path == name || titleOf(path, g) == name || g.kind == Playlist && Home(path) == strings.TrimSuffix(name, "/")
	}
}
