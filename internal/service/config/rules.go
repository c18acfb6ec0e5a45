package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"mproxy/internal/rules"
)

// This file reads the structure of a list of rules. rulevalues.go reads their values.

const (
	// maxNots bounds how deeply "not" is nested, and maxRuleNodes the values in all rules, however often aliases repeat them.
	maxNots, maxRuleNodes = 8, 1_000_000
	quoteAdvice           = "quote it if it starts with a brace or a bracket, or holds a colon"
)

var matchKeys = []string{"host", "path", "path-regexp", "query", "method", "scheme", "header", "client", "not", "kind", "status"}

// ParseRules reads and checks a YAML list of rules. Its messages call the text "rules".
func ParseRules(yamlText string) ([]rules.Rule, error) {
	root, err := parseYAML("rules", []byte(yamlText))
	if root == nil {
		return nil, err
	}
	return (&ruleReader{file: "rules"}).list(root)
}

type ruleReader struct {
	file  string
	nodes int
}

// placedError is an error that already names its line.
type placedError struct{ error }

func (r *ruleReader) at(n *yaml.Node) string { return fmt.Sprintf("%s:%d", r.file, n.Line) }

// place gives an error the line of a node, unless it has one.
func (r *ruleReader) place(n *yaml.Node, key string, err error) error {
	if _, placed := errors.AsType[placedError](err); placed || err == nil {
		return err
	} else if key != "" {
		err = prefixed(key, err)
	}
	return placedError{prefixed(r.at(n), err)}
}

// itemsOf returns the items of a list, or else the one value.
func itemsOf(n *yaml.Node) (items []*yaml.Node) {
	if n.Kind != yaml.SequenceNode {
		return []*yaml.Node{n}
	}
	for _, item := range n.Content {
		items = append(items, dealias(item))
	}
	return items
}

func isNull(n *yaml.Node) bool { return n.Tag == "!!null" }

func (r *ruleReader) list(n *yaml.Node) (all []rules.Rule, err error) {
	if isNull(n) {
		return nil, nil
	} else if len(n.Content) > rules.MaxRules {
		return nil, r.place(n, "rules", fmt.Errorf("there are %d, and the limit is %d", len(n.Content), rules.MaxRules))
	}
	var errs []error
	named := map[string]int{}
	for _, item := range itemsOf(n) {
		rule, err := r.rule(item)
		if line, twice := named[rule.Name]; twice && rule.Name != "" { // Limits are counted by their rule's name.
			err = cmp.Or(err, r.place(item, "name", fmt.Errorf("the rule on line %d is also called %q", line, rule.Name)))
		}
		if r.nodes > maxRuleNodes {
			return nil, r.place(item, "rules", fmt.Errorf("they have more than the limit of %d values", maxRuleNodes))
		}
		named[rule.Name], all, errs = item.Line, append(all, rule), append(errs, err)
	}
	return all, errors.Join(errs...)
}

// eachKey calls read for each key of a mapping. For an unknown key it gives the advice, if there is any, or else a suggestion.
func (r *ruleReader) eachKey(n *yaml.Node, known []string, advice func(string) string, read func(name string, value *yaml.Node) error) error {
	if n.Kind != yaml.MappingNode {
		return r.place(n, "", fmt.Errorf(`expected keys such as %s, each written as "name: value"`, strings.Join(known[:2], " and ")))
	}
	var errs []error
	seen := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key, name := pair[0], settingName(pair[0])
		if r.nodes++; r.nodes > maxRuleNodes {
			break
		}
		switch line, twice := seen[name]; {
		case twice:
			errs = append(errs, r.place(key, "", fmt.Errorf("%s is already set on line %d; give it a list, or start another rule with a dash", name, line)))
		case !slices.Contains(known, name):
			errs = append(errs, r.place(key, "", fmt.Errorf("%q is not a key here; %s", key.Value, cmp.Or(advice(name), suggest(name, known)))))
		default:
			errs = append(errs, r.place(key, name, read(name, dealias(pair[1]))))
		}
		seen[name] = key.Line
	}
	return errors.Join(errs...)
}

// otherNames has the keys that do the work of nginx's directives, and of the general settings with other names.
var otherNames = map[string]string{
	"ttl": "lifetime", "max-age": "lifetime", "proxy-cache-valid": "lifetime", "expires": "viewer-lifetime", "return": "respond", "limit-req": "rate-limit",
	"limit-conn": "connection-limit", "limit-rate": "reply-rate", "proxy-pass": "origin", "add-header": "response-headers", "proxy-set-header": "request-headers",
	"host-header": "request-headers", "proxy-ignore-headers": "ignore-origin-headers", "pass": "bypass", "no-cache": "bypass", "location": "match",
}

func ruleAdvice(name string) string {
	if slices.Contains(matchKeys, name) {
		return "it goes under match"
	} else if own := otherNames[name]; own != "" {
		return fmt.Sprintf("did you mean %q?", own)
	}
	return ""
}

func matchAdvice(name string) string {
	if _, isSetting := settingOf(&rules.Settings{}, name); isSetting {
		return "it is a setting, and goes beside match, not under it"
	}
	return ""
}

func settingOf(s *rules.Settings, key string) (rules.Setting, bool) {
	for _, setting := range s.All() {
		if setting.Key == key {
			return setting, true
		}
	}
	return rules.Setting{}, false
}

func (r *ruleReader) rule(n *yaml.Node) (rule rules.Rule, err error) {
	rule.Source = r.at(n)
	keys := []string{"match", "name"}
	for _, s := range rule.All() {
		keys = append(keys, s.Key)
	}
	// Each setting is also put alone into a rule of its own, so that a mistake in it is reported with its line.
	var probes []rules.Rule
	probe := func(n *yaml.Node, key string, value any) {
		p := rules.Rule{Source: r.at(n)}
		own, _ := settingOf(&p.Settings, key)
		reflect.ValueOf(own.Field).Elem().Set(reflect.ValueOf(value).Elem())
		probes = append(probes, p)
	}
	err = r.eachKey(n, keys, ruleAdvice, func(key string, value *yaml.Node) (err error) {
		setting, _ := settingOf(&rule.Settings, key)
		switch fields, isFields := setting.Field.(*[]rules.Field); {
		case key == "match":
			return r.match(value, &rule.Match, 0)
		case key == "name":
			return r.value(key, value, &rule.Name)
		case isFields:
			return r.fields(key, value, func(n *yaml.Node, f rules.Field) {
				*fields = append(*fields, f)
				probe(n, key, &[]rules.Field{f})
			})
		}
		optional := reflect.ValueOf(setting.Field).Elem()
		optional.FieldByName("IsSet").SetBool(true)
		err = r.value(key, value, optional.FieldByName("Value").Addr().Interface())
		probe(value, key, setting.Field)
		return err
	})
	if err != nil {
		return rule, err
	} else if probes == nil {
		return rule, r.place(n, "", errors.New("this rule sets nothing; give it a setting, such as lifetime or bypass, beside match"))
	}
	for i := range probes {
		probes[i].Match = rule.Match
	}
	if _, err = rules.Compile(probes); err == nil {
		_, err = rules.Compile([]rules.Rule{rule})
	}
	return rule, err
}

func (r *ruleReader) match(n *yaml.Node, m *rules.Match, depth int) error {
	if depth > maxNots {
		return fmt.Errorf("it is nested more than %d deep", maxNots)
	} else if isNull(n) {
		return errors.New("it is empty; indent its keys under it, or leave it out to match every request")
	}
	targets := map[string]any{
		"host": &m.Host, "path": &m.Path, "path-regexp": &m.PathRegexp, "query": &m.Query, "method": &m.Method, "scheme": &m.Scheme,
		"header": &m.Header, "client": &m.Client, "kind": &m.Kind, "status": &m.Status,
	}
	return r.eachKey(n, matchKeys, matchAdvice, func(key string, value *yaml.Node) error {
		if key == "not" {
			m.Not = &rules.Match{}
			return r.match(value, m.Not, depth+1)
		}
		err := r.value(key, value, targets[key])
		if err == nil && reflect.ValueOf(targets[key]).Elem().Len() == 0 {
			return errors.New("it is empty; give it a value, or leave it out to match every request")
		}
		return err
	})
}

// eachPair calls read for each name in a mapping, a line of text or a list of either. A line is cut at the first of the separators.
// A name without a value gets a null one.
func (r *ruleReader) eachPair(key string, n *yaml.Node, separators string, read func(item, name, value *yaml.Node) error) error {
	for _, item := range itemsOf(n) {
		pairs := item.Content
		if item.Kind != yaml.MappingNode {
			if item.Kind != yaml.ScalarNode || isNull(item) || item.Value == "" {
				return r.place(item, key, errors.New("expected names with their values, such as {Name: value}"))
			}
			name, value := *item, *item
			if cut := strings.IndexAny(item.Value, separators); cut >= 0 {
				name.Value, value.Value = strings.TrimSpace(item.Value[:cut]), item.Value[cut+1:]
			} else {
				value.Tag, value.Value = "!!null", ""
			}
			pairs = []*yaml.Node{&name, &value}
		}
		for pair := range slices.Chunk(pairs, 2) {
			if err := read(item, pair[0], dealias(pair[1])); err != nil {
				return r.place(pair[0], key, err)
			}
		}
	}
	return nil
}

// conditions reads query or header. All the names of a mapping must hold, and any item of a list.
func (r *ruleReader) conditions(key string, n *yaml.Node) (all rules.Conditions, err error) {
	err = r.eachPair(key, n, map[string]string{"query": "=", "header": ":="}[key], func(item, name, value *yaml.Node) error {
		switch {
		case n.Kind == yaml.SequenceNode && len(item.Content) > 2:
			return errors.New("an item of a list has one name; write a mapping without the list if all must hold")
		case key == "header" && HeaderLine.check(name.Value+":") != nil || name.Value == "":
			return errors.New(`write a name, "name=glob" for a parameter, or "Name: glob" for a header`)
		case len(itemsOf(value)) == 0:
			return fmt.Errorf("%s has an empty list", name.Value)
		}
		if n.Kind == yaml.MappingNode || all == nil {
			all = append(all, nil)
		}
		for _, v := range itemsOf(value) {
			glob, err := r.text(v)
			if isNull(v) {
				glob = "*"
			} else if err != nil {
				return err
			}
			all[len(all)-1] = append(all[len(all)-1], rules.Pair{Name: name.Value, Glob: glob})
		}
		return nil
	})
	return all, err
}

// fields reads header fields. A null or empty value removes one, and a list gives it several lines.
func (r *ruleReader) fields(key string, n *yaml.Node, add func(*yaml.Node, rules.Field)) error {
	return r.eachPair(key, n, ":", func(item, name, value *yaml.Node) error {
		if item.Kind == yaml.ScalarNode && isNull(value) || HeaderLine.check(name.Value+":") != nil {
			return errors.New(`a header is written as "Name: value", and removed with an empty value`)
		}
		var lines []string
		for _, v := range itemsOf(value) {
			if isNull(v) {
				continue
			}
			line, err := r.fieldValue(v)
			if err != nil {
				return prefixed(name.Value, err)
			}
			lines = append(lines, line)
		}
		if key == "request-headers" || lines == nil {
			lines = []string{strings.Join(lines, ", ")}
		}
		for _, line := range lines {
			add(name, rules.Field{Name: name.Value, Value: line})
		}
		return nil
	})
}

// fieldValue returns a header's value as a template. What comes from a file or the environment may be a secret, and has no placeholders.
func (r *ruleReader) fieldValue(n *yaml.Node) (string, error) {
	text, err := r.text(n)
	secrets, unread := readSecrets(text)
	if err = cmp.Or(err, unread); err != nil {
		return "", err
	} else if strings.HasPrefix(text, fileMark) {
		return rules.Literal(secrets[0]), nil
	}
	return strings.TrimSpace(reference.ReplaceAllStringFunc(n.Value, func(variable string) string {
		value, _ := expandVariables("rules", variable) // r.text has checked it.
		return rules.Literal(value)
	})), nil
}
