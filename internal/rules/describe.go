package rules

import (
	"cmp"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// This file describes resolved settings for people.

// Outcome is a setting's value, and the rule that gave it. Rule is empty for what holds before any rule.
type Outcome struct{ Key, Value, Rule string }

// Section has the outcomes for the request, or for some of its responses.
type Section struct {
	Title    string
	Outcomes []Outcome
}

// Matched returns the rules that gave the settings, in their order.
func (r *Resolved) Matched() []*Rule {
	return mapped(r.rules[1:], func(c *compiled) *Rule { return &c.Rule })
}

// Describe returns the settings of the request, of a success, and of other responses where they differ from that.
func (r *Resolved) Describe() []Section {
	sections := []Section{{"the request", append(outcomes(settingsOf(&r.RequestSettings), r.SetBy), fieldOutcomes("request-headers", r.requestHeaders)...)}}
	statuses, told := []int{http.StatusNotFound, http.StatusInternalServerError}, []Kind{cmp.Or(r.Kind.Value, Other)}
	for _, c := range r.rules[1:] {
		for _, s := range c.Match.Status {
			if s.Last >= http.StatusMultipleChoices {
				statuses = append(statuses, max(s.First, http.StatusMultipleChoices))
			}
		}
		if c.Match.Kind != nil && r.Kind.Value == "" { // Only the response will tell which it is.
			told = []Kind{Manifest, Media, Key, Other}
		}
	}
	slices.Sort(statuses)
	statuses = slices.Compact(statuses)
	for _, kind := range told {
		of, success := "", r.Response(kinds[kind], http.StatusOK).outcomes()
		if len(told) > 1 {
			of = " of the kind " + string(kind)
		}
		sections = append(sections, Section{"a success" + of, success})
		for _, status := range statuses {
			changed, last := differences(success, r.Response(kinds[kind], status).outcomes()), &sections[len(sections)-1]
			if changed != nil && slices.Equal(changed, last.Outcomes) && !slices.Equal(changed, success) {
				last.Title = fmt.Sprint(strings.TrimSuffix(last.Title, of), " or ", status, of)
			} else if changed != nil {
				sections = append(sections, Section{"a " + strconv.Itoa(status) + of, changed})
			}
		}
	}
	return slices.DeleteFunc(sections, func(s Section) bool { return s.Outcomes == nil })
}

func differences(from, to []Outcome) (changed []Outcome) {
	for _, o := range to {
		if !slices.Contains(from, o) {
			changed = append(changed, o)
		}
	}
	for _, o := range from {
		if !slices.ContainsFunc(to, func(kept Outcome) bool { return kept.Key == o.Key }) {
			changed = append(changed, Outcome{o.Key, "(not set)", o.Rule + " does not apply"})
		}
	}
	return changed
}

func (r *Response) outcomes() []Outcome {
	return append(outcomes(settingsOf(&r.ResponseSettings), r.SetBy), fieldOutcomes("response-headers", r.headers)...)
}

// outcomes leaves out header fields, and what no rule has set and is off.
func outcomes(settings []Setting, setBy func(string) string) (all []Outcome) {
	for _, s := range settings {
		if _, isFields := s.Field.(*[]Field); !isFields && s.IsSet() && (setBy(s.Key) != "" || !reflect.ValueOf(s.Field).Elem().FieldByName("Value").IsZero()) {
			all = append(all, Outcome{s.Key, s.String(), setBy(s.Key)})
		}
	}
	return all
}

// publicFields are those whose values are shown, or with a final dash the start of their names. Any other may be a secret, so only its placeholders are.
var publicFields = []string{
	"Host", "Accept", "User-Agent", "Origin", "Referer", "X-Forwarded-Proto", "Accept-", "Cache-Control", "Cdn-Cache-Control", "Surrogate-Control", "Expires", "Pragma", "Vary",
	"Content-", "Access-Control-", "Cross-Origin-", "Timing-Allow-Origin", "Strict-Transport-Security", "X-Content-Type-Options", "X-Frame-Options", "Server",
}

func fieldOutcomes(key string, fields []fieldTemplate) []Outcome {
	return mapped(fields, func(f fieldTemplate) Outcome {
		isPublic := slices.ContainsFunc(publicFields, func(name string) bool {
			return f.name == name || strings.HasSuffix(name, "-") && strings.HasPrefix(f.name, name)
		})
		value := strings.Join(mapped(f.parts, func(p part) string {
			if p.placeholder != "" {
				return "{" + strings.TrimSuffix(p.placeholder+"."+p.name, ".") + "}"
			} else if p.text != "" && !isPublic {
				return "(hidden)"
			}
			return p.text
		}), "")
		o := Outcome{Key: key + " " + f.name, Value: cmp.Or(value, "(removed)")}
		if f.rule != nil {
			o.Rule = f.rule.Name
		}
		return o
	})
}
