package segments

import (
	"bytes"
	"html"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
)

var (
	// hlsReference and baseURL have a group for each place where a URL may stand.
	hlsReference = regexp.MustCompile(`(?m)^[ \t]*([^#\s][^\r\n]*?)[ \t]*\r?$|[:,][ \t]*(?:(?:SERVER-|X-ASSET-|X-)?URI|X-ASSET-LIST)="([^"\r\n]+)"`)
	word         = regexp.MustCompile(`\S+`)
	baseURL      = regexp.MustCompile(`<BaseURL[^>]*>\s*([^<\s]+)\s*<`)
)

// IsHLS reports whether a manifest is a playlist rather than an MPD.
func IsHLS(manifest []byte) bool {
	return bytes.HasPrefix(bytes.TrimLeft(manifest, "\ufeff \t\r\n"), []byte("#EXTM3U"))
}

// EditURLs returns a manifest with each URL or template in it replaced, as it is written there. All else stays byte for byte.
func EditURLs(manifest []byte, edit func(reference string) string) []byte {
	return EditReferences(manifest, func(r Reference) string { return edit(r.Text) })
}

// EditReferences is like EditURLs, for a caller that needs to know where each reference leads.
func EditReferences(manifest []byte, edit func(Reference) string) []byte {
	if IsHLS(manifest) {
		start := bytes.IndexByte(manifest, '#')
		out := append(make([]byte, 0, 2*len(manifest)), manifest[:start]...)
		for line := range bytes.Lines(manifest[start:]) {
			out = appendEdited(out, line, hlsReference, func(text string) string { return edit(Reference{Text: text, attribute: tagOf(line)}) })
		}
		return out
	}
	for mark, order := range map[string]unicode.Endianness{"\xff\xfe": unicode.LittleEndian, "\xfe\xff": unicode.BigEndian} {
		if bytes.HasPrefix(manifest, []byte(mark)) { // Smooth Streaming's servers often write UTF-16.
			encoding := unicode.UTF16(order, unicode.ExpectBOM)
			text, _ := encoding.NewDecoder().Bytes(manifest) // Both replace what is not valid, and do not fail.
			text, _ = encoding.NewEncoder().Bytes(editXML(text, edit))
			return text
		}
	}
	return editXML(manifest, edit)
}

// commentTag stands for a comment where a tag's name is expected.
const commentTag, reportTag = "#", "#EXT-X-RENDITION-REPORT:"

// tagOf returns commentTag or reportTag if a playlist's line is of that kind, and otherwise nothing.
func tagOf(line []byte) string {
	switch line = bytes.TrimLeft(line, " \t"); {
	case bytes.HasPrefix(line, []byte(reportTag)):
		return reportTag
	case bytes.HasPrefix(line, []byte("#")) && !bytes.HasPrefix(line, []byte("#EXT")):
		return commentTag
	}
	return ""
}

// IsInComment reports whether a reference stands in a playlist's comment, which players skip.
func (r Reference) IsInComment() bool { return r.attribute == commentTag }

// IsReport reports whether a reference only names the rendition that a playlist reports on. A player fetches that
// rendition by the multivariant playlist's URL, if that lists it.
func (r Reference) IsReport() bool { return r.attribute == reportTag }

// AllTargets is like Targets, but reports false unless those are sure to be all that a player may make of the reference.
// They are not if there are too many, or if a base is spelled so that a browser may find another host in it.
func (r Reference) AllTargets(manifest *url.URL) (targets []*url.URL, complete bool) {
	isSound := func(e *element) bool {
		for ; e != nil; e = e.parent {
			if slices.ContainsFunc(e.baseURLs, isDoubtfulBase) {
				return false
			}
		}
		return true
	}
	targets = r.Targets(manifest, maxTargets)
	complete = len(targets) < maxTargets && isSound(r.element)
	if complete && (r.role == dashSegment || r.role == dashTemplate) {
		r.element.eachHeir(r.attribute, func(heir *element) bool {
			complete = isSound(heir)
			return complete
		})
	}
	return targets, complete
}

func isDoubtfulBase(base string) bool {
	_, err := url.Parse(base)
	return err != nil || len(base) > maxURLLength || strings.HasPrefix(base, "///") || strings.HasPrefix(strings.TrimPrefix(base, "/"), `\`)
}

// editXML edits an MPD, or a Smooth Streaming or HDS manifest.
func editXML(text []byte, edit func(Reference) string) []byte {
	if !bytes.HasPrefix(bytes.TrimLeft(text, "\ufeff"+whiteSpace), []byte("<")) { // An HDS bootstrap is binary.
		return bytes.Clone(text)
	}
	out, done := make([]byte, 0, 2*len(text)), 0
	for _, e := range scanElements(text) {
		for _, v := range append(e.attributes, e.content) {
			role := e.roleOf(v.name)
			if role == notURL || v.text == "" || v.from < done {
				continue
			}
			one := func(text string) string { return edit(Reference{text, role, e, v.name}) }
			var edited string
			if role == directList {
				edited = word.ReplaceAllStringFunc(v.text, one)
			} else {
				edited = one(v.text)
			}
			if edited == v.text {
				continue
			} else if !v.inCDATA {
				edited = html.EscapeString(edited)
			}
			out, done = append(append(out, text[done:v.from]...), edited...), v.to
		}
	}
	return append(out, text[done:]...)
}

// Rebase returns a manifest whose relative URLs lead where they would from elsewhere. resolve gives that for one.
// It leaves Smooth Streaming and HDS manifests as they are.
func Rebase(manifest []byte, resolve func(reference string) string) []byte {
	period := bytes.Index(manifest, []byte("<Period"))
	if IsHLS(manifest) || period < 0 && bytes.Contains(manifest, []byte("MPD")) {
		return EditURLs(manifest, resolve)
	} else if period < 0 {
		return manifest
	}
	head := appendEdited(nil, manifest[:period], baseURL, inXML(resolve))
	if !baseURL.Match(head) {
		head = append(head, "<BaseURL>"+html.EscapeString(resolve("./"))+"</BaseURL>"...)
	}
	return append(head, manifest[period:]...)
}

func inXML(edit func(string) string) func(string) string {
	return func(text string) string {
		plain := html.UnescapeString(text)
		if edited := edit(plain); edited != plain {
			return html.EscapeString(edited)
		}
		return text
	}
}

// appendEdited appends a text to out, with what each group of a pattern matches replaced.
func appendEdited(out, text []byte, pattern *regexp.Regexp, edit func(string) string) []byte {
	done := 0
	for _, m := range pattern.FindAllSubmatchIndex(text, -1) {
		for i := 2; i < len(m); i += 2 {
			if m[i] >= 0 {
				out, done = append(append(out, text[done:m[i]]...), edit(string(text[m[i]:m[i+1]]))...), m[i+1]
			}
		}
	}
	return append(out, text[done:]...)
}
