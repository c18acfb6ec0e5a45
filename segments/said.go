package segments

import "strings"

// Said is what an operator says of a URL. It overrules manifests and inference, and the zero Said says nothing.
type Said struct {
	Kind    Kind
	HasKind bool
	// Position is a number that the key holds. The file is the key without it.
	Title, Position string
}

// NameAs is Name for a key of which something is said.
func (x *Index) NameAs(scope ID, key string, said *Said) Name {
	name := x.Name(scope, key)
	if *said == (Said{}) {
		return name
	}
	name.said = new(*said)
	g := &name.guess
	text := name.path
	if !strings.Contains(text, said.Position) {
		text = key
	}
	if at := strings.LastIndex(text, said.Position); said.Position != "" && at >= 0 {
		*g = numbered(text, at, at+len(said.Position))
		g.from, g.to, g.rest = 0, 0, text[:at]+text[at+len(said.Position):]
	}
	if said.HasKind && (said.Kind != Media || g.file == 0) {
		*g = guess{kind: said.Kind}
	}
	g.title = said.Title
	return name
}

// Place returns where a name lies.
func (x *Index) Place(name *Name) Place {
	p, said := x.place(name), name.said
	if said == nil {
		return p
	}
	if said.HasKind && p.Kind != said.Kind && (said.Kind != Media || !p.Kind.IsMedia()) {
		p = Place{Kind: said.Kind, object: p.object}
	}
	p.Listed = p.Listed || said.HasKind && said.Kind == Media
	if said.Title != "" {
		titled := file{place: p}
		titled.setTitle(name.scope, said.Title)
		p = titled.place
	}
	return p
}
