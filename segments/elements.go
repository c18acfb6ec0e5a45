package segments

import (
	"bytes"
	"html"
	"regexp"
	"strings"
)

// element is an XML element that knows where its parts lie in the text, so that they can be edited in place, which
// encoding/xml does not allow. Names have no namespace prefix.
type element struct {
	name       string
	parent     *element
	children   []*element
	attributes []xmlValue
	// content is the text that follows the start tag. Its name is empty.
	content xmlValue
	// baseURLs holds the content of the children that are bases.
	baseURLs []string
}

// xmlValue is an attribute's value or an element's content, decoded, with its bounds in the document.
type xmlValue struct {
	name, text string
	from, to   int
	inCDATA    bool
}

func (e *element) attribute(name string) string {
	for _, a := range e.attributes {
		if a.name == name {
			return a.text
		}
	}
	return ""
}

var xmlAttribute = regexp.MustCompile(`\s([\w:.-]+)\s*=\s*("[^"]*"|'[^']*')`)

const cdataStart, cdataEnd = "<![CDATA[", "]]>"

// scanElements returns a document's elements in order, without the entries of timelines. It stops at a tag that does
// not end, at a depth of 64, or after twice as many elements as a manifest may list segments.
func scanElements(text []byte) (all []*element) {
	const maxDepth = 64
	open := []*element{{}}
	for at := 0; len(open) <= maxDepth && len(all) < 2*maxListed; {
		next := bytes.IndexByte(text[at:], '<')
		if next < 0 {
			break
		}
		start := at + next
		length := markupLength(text[start:])
		if length < 0 {
			break
		}
		at = start + length
		tag, parent := text[start:at], open[len(open)-1]
		if tag[1] == '/' {
			open = open[:max(len(open)-1, 1)]
		}
		name, isEmpty := tag[1:1+bytes.IndexAny(tag[1:], whiteSpace+"/>")], bytes.HasSuffix(tag, []byte("/>"))
		if len(name) == 0 || name[0] == '!' || name[0] == '?' || isEmpty && (string(name) == "S" || string(name) == "c") {
			continue
		}
		e := &element{name: withoutPrefix(name), parent: parent}
		for _, m := range xmlAttribute.FindAllSubmatchIndex(tag, -1) {
			value := html.UnescapeString(string(tag[m[4]+1 : m[5]-1]))
			e.attributes = append(e.attributes, xmlValue{name: withoutPrefix(tag[m[2]:m[3]]), text: value, from: start + m[4] + 1, to: start + m[5] - 1})
		}
		if all, parent.children = append(all, e), append(parent.children, e); !isEmpty {
			open, e.content = append(open, e), contentAt(text, at)
		}
		if strings.EqualFold(e.name, "BaseURL") && e.content.text != "" {
			parent.baseURLs = append(parent.baseURLs, e.content.text)
		}
	}
	return all
}

func withoutPrefix(name []byte) string { return string(name[bytes.IndexByte(name, ':')+1:]) }

// markupLength returns the length of the tag, comment or CDATA section that starts a text, or -1 if it does not end.
func markupLength(text []byte) int {
	for _, marks := range [...][2]string{{"<!--", "-->"}, {cdataStart, cdataEnd}} {
		if bytes.HasPrefix(text, []byte(marks[0])) {
			if end := bytes.Index(text, []byte(marks[1])); end >= 0 {
				return end + len(marks[1])
			}
			return -1
		}
	}
	var quote byte
	for i, c := range text {
		switch {
		case c == quote:
			quote = 0
		case quote != 0:
		case c == '"' || c == '\'':
			quote = c
		case c == '>':
			return i + 1
		}
	}
	return -1
}

// contentAt returns the text from an offset to the next tag, without the white space around it.
func contentAt(text []byte, at int) (v xmlValue) {
	rest, end := bytes.TrimLeft(text[at:], whiteSpace), "<"
	if rest, v.inCDATA = bytes.CutPrefix(rest, []byte(cdataStart)); v.inCDATA {
		rest, end = bytes.TrimLeft(rest, whiteSpace), cdataEnd
	}
	content := bytes.TrimRight(rest[:max(bytes.Index(rest, []byte(end)), 0)], whiteSpace)
	v.from = len(text) - len(rest)
	if v.to, v.text = v.from+len(content), string(content); !v.inCDATA {
		v.text = html.UnescapeString(v.text)
	}
	return v
}
