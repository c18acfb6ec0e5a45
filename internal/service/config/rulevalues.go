package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"mproxy/internal/rules"
)

// value reads a node into what target points to, by its type.
func (r *ruleReader) value(key string, n *yaml.Node, target any) (err error) {
	if isNull(n) { // An allow that has lost its list would keep nobody out.
		return errors.New("it has no value; give it one, or leave it out")
	}
	on, notSwitch := parseBool(n.Value)
	isSwitch := notSwitch == nil && n.Tag != "!!int"
	isAll := isSwitch && on || strings.EqualFold(n.Value, "all")
	switch target := target.(type) {
	case *rules.Conditions:
		*target, err = r.conditions(key, n)
		return err
	case *rules.Answer:
		if n.Kind == yaml.MappingNode {
			return r.answer(n, target)
		}
	case *[]netip.Prefix:
		if isAll {
			*target = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
			return nil
		} else if isSwitch && key == "deny" {
			return nil
		}
	case *[]string:
		switch takesAll := key == "drop-cookies" || key == "ignore-query"; {
		case takesAll && isAll:
			*target = []string{"*"}
			return nil
		case takesAll && isSwitch:
			return nil
		case isSwitch && key == "token":
			return errors.New("name the schemes that may admit a viewer, or write none")
		case isSwitch:
			return fmt.Errorf("it takes names, not %s; write [] for none", n.Value)
		}
	}
	if list := reflect.ValueOf(target).Elem(); list.Kind() == reflect.Slice {
		return r.items(key, n, list)
	}
	text, err := r.text(n)
	if key == "body" && err == nil && !strings.Contains(n.Value, "${") {
		text = n.Value // Its spaces and its last newline count.
	}
	return cmp.Or(err, parseInto(target, text))
}

// items appends to a list. Commas and spaces part the items of one text, unless they are paths or regular expressions.
func (r *ruleReader) items(key string, n *yaml.Node, list reflect.Value) error {
	for _, item := range itemsOf(n) {
		text, err := r.text(item)
		words := []string{text}
		if _, isExpression := list.Interface().([]*regexp.Regexp); !isExpression && key != "path" {
			words = strings.Fields(strings.ReplaceAll(text, ",", " "))
		}
		if err == nil && (text == "" || len(words) == 0) {
			err = errors.New("an item is empty")
		}
		for _, word := range words {
			value := reflect.New(list.Type().Elem())
			if key == "cors-origins" {
				err = cmp.Or(err, site.check(word))
			}
			err = cmp.Or(err, parseInto(value.Interface(), word))
			list.Set(reflect.Append(list, value.Elem()))
		}
		if r.nodes += len(words); err != nil {
			return r.place(item, key, err)
		}
	}
	return nil
}

// text returns a single value, with the environment's variables filled in.
func (r *ruleReader) text(n *yaml.Node) (string, error) {
	switch r.nodes++; {
	case r.nodes > maxRuleNodes:
		return "", errors.New("there are too many values")
	case n.Kind != yaml.ScalarNode:
		return "", errors.New("expected a single value; " + quoteAdvice)
	case isNull(n):
		return "", errors.New("a value is missing")
	case !strings.HasPrefix(n.Tag, "!!"):
		return "", fmt.Errorf("YAML reads %s as a tag; to exclude something, use not", n.Tag)
	}
	text, err := expandVariables("rules", n.Value)
	return strings.TrimSpace(text), err
}

func (r *ruleReader) answer(n *yaml.Node, a *rules.Answer) error {
	targets := map[string]any{"status": &a.Status, "body": &a.Body}
	err := r.eachKey(n, []string{"status", "body"}, func(string) string { return "" }, func(key string, value *yaml.Node) error {
		return r.value(key, value, targets[key])
	})
	if err == nil && a.Status == 0 {
		return errors.New("it needs a status, as in {status: 200, body: ok}")
	}
	return err
}

// parseInto reads one text as the type that target points to. A limit or an answer may be "off".
func parseInto(target any, text string) (err error) {
	switch target.(type) {
	case *int, *int64, *float64, *rules.Rate, *rules.Answer:
		if on, err := parseBool(text); err == nil && !on || strings.EqualFold(text, "none") {
			return nil
		}
	}
	switch target := target.(type) {
	case *bool:
		*target, err = parseBool(text)
	case *int:
		*target, err = Count(0, 1_000_000_000).Parse(text)
	case *int64:
		*target, err = Size.Parse(text)
	case *float64:
		*target, err = Rate.Parse(text)
	case *time.Duration:
		*target, err = Duration.Parse(text)
	case *netip.Prefix:
		*target, err = network.Parse(text)
	case **regexp.Regexp:
		if *target, err = regexp.Compile(text); err != nil && strings.HasPrefix(text, "*") {
			return fmt.Errorf("%q is a glob, not a regular expression; a glob goes in path", text)
		}
	case *rules.Rate:
		*target, err = parseRequestRate(text)
	case *rules.StatusRange:
		*target, err = parseStatuses(text)
	case *rules.Answer:
		if target.Status, err = strconv.Atoi(text); err != nil {
			return fmt.Errorf("%q is not a status; write one such as 403, or {status: 200, body: ok}", text)
		}
	default:
		value := reflect.ValueOf(target).Elem()
		if value.Kind() != reflect.String {
			return fmt.Errorf("a file cannot give a %v", value.Type())
		}
		value.SetString(text)
	}
	return err
}

var (
	requestRate = regexp.MustCompile(`^(\d+(?:\.\d+)?)(?:r|req|requests)?/(\d*)(s|sec|second|m|min|minute|h|hour)s?$`)
	statusRange = regexp.MustCompile(`^([1-5]\d\d)(?:-([1-5]\d\d))?$`)
	statusClass = regexp.MustCompile(`^[1-5]xx$`)
)

func parseRequestRate(text string) (rules.Rate, error) {
	if m := requestRate.FindStringSubmatch(strings.ToLower(strings.ReplaceAll(text, " ", ""))); m != nil && !strings.HasSuffix(m[0], "ms") {
		requests, _ := strconv.ParseFloat(m[1], 64) // The pattern has checked it.
		if per, err := time.ParseDuration(cmp.Or(m[2], "1") + m[3][:1]); err == nil && per > 0 && requests > 0 {
			return rules.Rate{Requests: requests, Per: per}, nil
		}
	}
	return rules.Rate{}, fmt.Errorf("%q is not a rate of requests above zero; write one such as 50/s or 600/m, or off", text)
}

func parseStatuses(text string) (rules.StatusRange, error) {
	spelt := strings.ToLower(text)
	if slices.Contains([]string{"any", "all", "*"}, spelt) {
		spelt = "100-599"
	} else if statusClass.MatchString(spelt) {
		spelt = spelt[:1] + "00-" + spelt[:1] + "99"
	}
	if m := statusRange.FindStringSubmatch(spelt); m != nil && m[1] <= cmp.Or(m[2], m[1]) {
		first, _ := strconv.Atoi(m[1]) // The pattern has checked them.
		last, _ := strconv.Atoi(cmp.Or(m[2], m[1]))
		return rules.StatusRange{First: first, Last: last}, nil
	}
	return rules.StatusRange{}, fmt.Errorf("%q is not a status; write one such as 404, 4xx, 500-504 or any", text)
}
