package object

import "mproxy/segments"

// Guess records that an object is reused although the origin did not say that it may be. The zero Guess is none.
type Guess struct {
	Class GuessClass
	// Family names the URLs whose guesses stand or fall together.
	Family segments.ID
	// Asker is the viewer whose request fetched the object.
	Asker Asker
}

// Asker describes a viewer by short hashes, from which it cannot be recognised elsewhere.
type Asker struct {
	// Kind is the same for viewers whom an origin would probably treat alike.
	Kind    uint32
	Address uint16
	// HasToken is set if the request had something that the key ignores.
	HasToken bool
}

// GuessClass is the sort of guess that is made. The values are stored, so they must not change.
type GuessClass uint8

// The classes.
const (
	NoGuess GuessClass = iota
	// KnownMedia is listed by a manifest, or has an ETag and was not written moments ago.
	KnownMedia
	// SupposedMedia has only its name, its type or a date to go by.
	SupposedMedia
	FinishedManifest
	LiveManifest
	OtherFile
	// Refusal is an error or a redirect.
	Refusal
	GuessClasses
)

// String describes the class in words.
func (c GuessClass) String() string {
	return [GuessClasses]string{"nothing", "known media", "supposed media", "finished manifests", "live manifests", "other files", "errors and redirects"}[c]
}
