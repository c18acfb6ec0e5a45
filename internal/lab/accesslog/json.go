package accesslog

import (
	"net/url"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	// maxJSONDepth is how deep keys are looked for; Caddy's headers are at 3.
	maxJSONDepth = 6
	// maxKnownKeys bounds the memory of keys, which may be anything.
	maxKnownKeys = 10_000
)

// jsonLines is one object a line: any whose keys are in spellings or a mapping.
// An object may also spread over several lines.
type jsonLines struct {
	words fieldNames
	root  jsonKey
	known int
	// pending gathers an object's lines until its braces close.
	pending strings.Builder
	depth   int
	ours    bool // the lines are mproxy's own
}

// jsonKey remembers what a key means, so that it is spelt out only once.
type jsonKey struct {
	column
	children map[string]*jsonKey
}

func (j *jsonLines) name() string {
	if j.ours {
		return MproxyFormat
	}
	return "JSON"
}

// MproxyFormat is the name of the format of mproxy's own access log.
const MproxyFormat = "mproxy JSON"

func (j *jsonLines) split(line string, r *row) skip {
	text, reason := j.gather(strings.TrimSuffix(line, ","))
	if reason != used {
		return reason
	}
	j.walk(gjson.Parse(text), &j.root, 1, r)
	f := &r.fields
	j.ours = f.isOurs()
	if j.root.children["reqPath"] != nil { // Akamai encodes these once more, and may drop the slash
		for _, which := range [...]field{fPath, fQuery} {
			if decoded, err := url.PathUnescape(f[which]); err == nil {
				f[which] = decoded
			}
		}
		f[fPath] = "/" + strings.TrimPrefix(f[fPath], "/")
	}
	return used
}

// gather returns a whole object once it has one. A line may have a syslog prefix.
func (j *jsonLines) gather(line string) (string, skip) {
	start := strings.IndexByte(line, '{')
	whole := start >= 0 && line[len(line)-1] == '}'
	switch {
	case j.depth > 0 && (start != 0 || !whole):
		j.pending.WriteString(line + ",")
	case whole:
		j.depth = 0
		return strings.Trim(line[start:], " "), used
	case line == "[" || line == "]" || line == "":
		return "", ignored
	case line == "{" || start == 0 && strings.HasSuffix(line, `"`) && len(line) < 80:
		j.pending.Reset()
		j.pending.WriteString(line + ",")
	default:
		return "", malformed
	}
	j.depth += braces(line)
	switch {
	case j.pending.Len() > maxLine:
		j.depth = 0
		return "", tooLong
	case j.depth > 0:
		return "", ignored
	}
	j.depth = 0
	return strings.NewReplacer("{,", "{", "[,", "[").Replace(j.pending.String()), used
}

// braces returns the braces that a line opens less those that it closes.
func braces(line string) (depth int) {
	for i := 0; i < len(line); i++ {
		switch line[i] {
		case '"':
			end := indexUnescaped(line[i+1:], `"`)
			if end < 0 {
				return depth
			}
			i += end + 1
		case '{':
			depth++
		case '}':
			depth--
		}
	}
	return depth
}

func (j *jsonLines) walk(object gjson.Result, parent *jsonKey, depth int, r *row) {
	object.ForEach(func(name, value gjson.Result) bool {
		key := j.child(parent, name.Str)
		switch {
		case value.IsObject():
			if depth < maxJSONDepth {
				j.walk(value, key, depth+1, r)
			}
			return true
		case key.field == fNone && r.spy == nil:
			return true
		case value.IsArray():
			value = value.Get("0")
		}
		text := value.Str
		if value.Type != gjson.String && value.Type != gjson.Null {
			text = value.Raw // a float would round nanoseconds
		}
		r.set(&key.column, text)
		return true
	})
}

func (j *jsonLines) child(parent *jsonKey, name string) *jsonKey {
	key := parent.children[name]
	if key != nil {
		return key
	}
	key = &jsonKey{column: j.words.column(strings.TrimPrefix(parent.name+"."+name, "."))}
	if j.known < maxKnownKeys {
		j.known++
		if parent.children == nil {
			parent.children = map[string]*jsonKey{}
		}
		parent.children[strings.Clone(name)] = key
	}
	return key
}
