package rules

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"mproxy/internal/signing"
	"mproxy/internal/syntax"
)

// This file fills in placeholders. A viewer's text is escaped for the place where it goes, so it stays text.

const placeholders = "{host}, {client}, {scheme}, {method}, {path}, {query}, {query.NAME}, {header.NAME}, {cookie.NAME}, {request-id}, {cache} or {1} to {9}"

var (
	placeholder = regexp.MustCompile(`\{([\w-]+)(?:\.([\w.-]+))?\}`)
	foreign     = regexp.MustCompile(`\$\{?(host|http_host|server_name|remote_addr|proxy_add_x_forwarded_for|scheme|request_method|uri|request_uri|` +
		`args|query_string|is_args|request_id|upstream_cache_status|(?:http|cookie|arg)_\w+|[1-9])\b`)
	equivalents = map[string]string{
		"host": "{host}", "http_host": "{host}", "server_name": "{host}", "remote_addr": "{client}", "proxy_add_x_forwarded_for": "{client}", "scheme": "{scheme}",
		"request_method": "{method}", "uri": "{path}", "request_uri": "{path}?{query}", "args": "{query}", "query_string": "{query}", "is_args": "?",
		"request_id": "{request-id}", "upstream_cache_status": "{cache}",
	}
)

// CheckForeign refuses a text that has one of nginx's variables, and says what to write instead.
func CheckForeign(text string) error {
	found := foreign.FindStringSubmatch(text)
	if found == nil {
		return nil
	}
	instead, known := equivalents[found[1]]
	switch group, name, _ := strings.Cut(found[1], "_"); {
	case known:
	case name == "":
		instead = "{" + group + "}"
	case group == "http":
		instead = "{header." + http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-")) + "}"
	default:
		instead = "{" + strings.Replace(group, "arg", "query", 1) + "." + name + "}"
	}
	return fmt.Errorf("$%s is nginx's variable, and would be sent as it is; in a rule, write %s", found[1], instead)
}

// template is a text with placeholders. Its groups come from the path-regexp of the rule that it was written in.
type template struct {
	source string
	parts  []part
	rule   *compiled
}

var escaper, unescaper = strings.NewReplacer("{", "{{}", "$", "{$}"), strings.NewReplacer("{{}", "{", "{$}", "$")

// Literal returns a template that stands for a text, whatever placeholders or variables that seems to have.
func Literal(text string) string { return escaper.Replace(text) }

// part is a placeholder, or else some text.
type part struct{ placeholder, name, text string }

func newTemplate(text string, rule *compiled) template {
	t, done := template{source: text, rule: rule}, 0
	for _, m := range placeholder.FindAllStringSubmatchIndex(text, -1) {
		p := part{placeholder: text[m[2]:m[3]]}
		if m[4] >= 0 {
			p.name = text[m[4]:m[5]]
		}
		if p.placeholder == "header" {
			p.name = http.CanonicalHeaderKey(p.name)
		}
		t.parts, done = append(t.parts, part{text: unescaper.Replace(text[done:m[0]])}, p), m[1]
	}
	t.parts = append(t.parts, part{text: unescaper.Replace(text[done:])})
	return t
}

// check refuses an unknown placeholder. Only a reply knows {cache}.
func (t template) check(inReply bool) error {
	if err := CheckForeign(t.source); err != nil {
		return err
	}
	for _, p := range t.parts {
		switch group, err := strconv.Atoi(p.placeholder); {
		case p.placeholder == "":
		case err == nil && p.name == "":
			for _, e := range t.rule.matcher.expressions {
				if group < 1 || group > e.NumSubexp() {
					return fmt.Errorf("{%d} is not a group of the path-regexp %s", group, e)
				}
			}
			if t.rule.matcher.expressions == nil {
				return fmt.Errorf("{%d} needs a path-regexp with a group in match", group)
			}
		case p.placeholder == "cache" && !inReply:
			return errors.New("{cache} is known only in response-headers")
		default:
			if _, known := p.value(&Request{}, t.rule); !known {
				return fmt.Errorf("{%s} is not a placeholder; use %s", strings.TrimSuffix(p.placeholder+"."+p.name, "."), placeholders)
			}
		}
	}
	return nil
}

// value returns what a placeholder stands for, not escaped.
func (p part) value(r *Request, rule *compiled) (text string, known bool) {
	switch p.placeholder {
	case "header":
		return strings.Join(r.fields(p.name), ", "), p.name != ""
	case "cookie":
		return strings.Join(r.cookies(p.name), ", "), p.name != ""
	case "query":
		if p.name != "" {
			return strings.Join(r.parameters(p.name), ","), true
		}
		text = r.query()
	case "host":
		if text = safeHost(r.hostName); text != r.hostName {
			text = noHost
		}
	case "client":
		text = r.Client.String()
	case "scheme":
		text = r.Scheme
	case "method":
		text = r.Method
	case "path":
		text = syntax.Path(signing.StripPath(r.Target))
	case "request-id":
		text = r.ID
	case "cache":
		text = r.CacheResult
	default:
		group, err := strconv.Atoi(p.placeholder)
		return rule.group(r, group), err == nil
	}
	return text, p.name == ""
}

// noHost stands for a host that cannot be used. Without it, what follows {host} in a URL would take its place. The name is reserved by RFC 6761.
const noHost = "invalid"

// safeHost returns a host, or nothing if it has more than a name or an address may.
func safeHost(host string) string {
	if strings.ContainsFunc(host, func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < '0' || c > '9') && !strings.ContainsRune(".-_:[]", c)
	}) {
		return ""
	}
	return host
}

// group returns a group of the rule's path-regexp. It keeps any ";" parameters of the path, if the expression allows them.
func (c *compiled) group(r *Request, n int) string {
	for _, path := range [...]string{syntax.DecodedPath(signing.StripPath(r.Target)), r.path} {
		if re := c.matcher.expressionFor(path); re != nil && 0 < n && n <= re.NumSubexp() {
			return re.FindStringSubmatch(path)[n]
		}
	}
	return ""
}

// text fills the template in for a header field or a title. A control character is percent-encoded, so it cannot end the field.
func (t template) text(r *Request) string {
	if len(t.parts) == 1 {
		return t.parts[0].text
	}
	var b strings.Builder
	for _, p := range t.parts {
		value := p.text
		if p.placeholder != "" {
			value, _ = p.value(r, t.rule)
		}
		for i := range len(value) {
			if c := value[i]; c < ' ' || c == 0x7f {
				fmt.Fprintf(&b, "%%%02X", c)
			} else {
				b.WriteByte(c)
			}
		}
	}
	return b.String()
}

// url fills the template in for a URL. Only {path} and groups may add segments to its path, and only {query} parameters to its query.
func (t template) url(r *Request) string {
	var b strings.Builder
	for _, p := range t.parts {
		value, _ := p.value(r, t.rule)
		switch inQuery := strings.Contains(b.String(), "?"); {
		case p.placeholder == "":
			value = p.text
		case p.placeholder == "host" && value == "":
			value = noHost
		case inQuery && p.placeholder == "query" && p.name == "", !inQuery && (p.placeholder == "path" || p.placeholder == "host"):
		case inQuery:
			value = url.QueryEscape(value)
		case p.isGroup():
			value = (&url.URL{Path: value}).EscapedPath()
		default:
			value = url.PathEscape(strings.NewReplacer("/", "%2F", `\`, "%5C").Replace(value)) // An origin may decode one layer before it splits the path.
		}
		b.WriteString(value)
	}
	target := strings.TrimSuffix(b.String(), "?")
	if strings.HasPrefix(target, "/") { // A browser reads a second slash as the start of a host.
		target = "/" + strings.TrimLeft(target, `/\`)
	}
	return target
}

func (p part) isGroup() bool { return p.placeholder != "" && p.placeholder[0] <= '9' }

// checkURL refuses a URL whose host a viewer could choose, other than by asking for it.
func (t template) checkURL(mayBeAbsolute bool) error {
	var outline strings.Builder
	for _, p := range t.parts {
		stand := map[string]string{"": p.text, "path": "/", "host": "host", "scheme": "https"}
		if text, safe := stand[p.placeholder]; safe {
			outline.WriteString(text)
		} else {
			outline.WriteString("{}")
		}
	}
	text := outline.String()
	rest, isAbsolute := strings.CutPrefix(strings.Replace(text, "https://", "http://", 1), "http://")
	host, _, _ := strings.Cut(syntax.Path(rest), "/")
	switch {
	case strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c == 0x7f }):
		return errors.New("write a space or a control character as a percent escape, such as %20")
	case isAbsolute && mayBeAbsolute && (host == "" || strings.Contains(host, "{}")):
		return errors.New("its host must be written out, or be {host}, and end with a slash or {path}")
	case !strings.HasPrefix(text, "/") && mayBeAbsolute && !isAbsolute:
		return errors.New("it must start with a slash, http:// or https://")
	case !mayBeAbsolute && (!strings.HasPrefix(text, "/") || strings.Contains(text, "#")):
		return errors.New("it must be a path that starts with a slash; to choose a server, use origin")
	}
	return nil
}

// varies reports whether the template has a placeholder whose value may choose a body. A viewer's address and a request's id are not taken to.
func (t template) varies() bool {
	for _, p := range t.parts {
		if p.placeholder != "" && p.placeholder != "client" && p.placeholder != "request-id" && p.placeholder != "method" {
			return true
		}
	}
	return false
}

// hasText reports whether the template has anything besides placeholders.
func (t template) hasText() bool {
	return slices.ContainsFunc(t.parts, func(p part) bool { return p.text != "" })
}

func (t template) uses(placeholder string) bool {
	for _, p := range t.parts {
		if p.placeholder == placeholder {
			return true
		}
	}
	return false
}
