package rules

import (
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"

	"mproxy/internal/units"
)

// This file treats the settings alike, whatever their types, so that a new one is a line in rule.go.

// Setting is one field of a Settings.
type Setting struct {
	Key string
	// Field points to an Optional, or to a list of Fields.
	Field any
}

// All returns the settings, set or not, in the order in which they are documented.
func (s *Settings) All() []Setting {
	return append(settingsOf(&s.RequestSettings), settingsOf(&s.ResponseSettings)...)
}

func settingsOf(group any) []Setting {
	var all []Setting
	for field, value := range reflect.ValueOf(group).Elem().Fields() {
		all = append(all, Setting{field.Tag.Get("key"), value.Addr().Interface()})
	}
	return all
}

// IsSet reports whether the setting has a value.
func (s Setting) IsSet() bool { return !reflect.ValueOf(s.Field).Elem().IsZero() }

// String returns the setting's value as an operator would write it.
func (s Setting) String() string {
	var items []string
	if fields, isFields := s.Field.(*[]Field); isFields {
		for _, f := range *fields {
			items = append(items, fmt.Sprintf("%s: %q", f.Name, f.Value))
		}
		return "{" + strings.Join(items, ", ") + "}"
	}
	value := reflect.ValueOf(s.Field).Elem().FieldByName("Value")
	switch v := value.Interface().(type) {
	case time.Duration:
		return strings.Replace(strings.Replace(v.String(), "m0s", "m", 1), "h0m", "h", 1)
	case int64:
		return units.SizeFlag(v)
	case float64:
		return units.RateFlag(v)
	case Rate:
		return fmt.Sprintf("%g/s", v.PerSecond())
	case Answer:
		return fmt.Sprintf("{status: %d, body: %q}", v.Status, v.Body)
	}
	if value.Kind() != reflect.Slice {
		return fmt.Sprint(value)
	}
	for _, item := range value.Seq2() {
		items = append(items, fmt.Sprint(item))
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// PerSecond returns the rate in requests a second, or zero if there is no limit.
func (r Rate) PerSecond() float64 {
	if r.Per <= 0 {
		return 0
	}
	return r.Requests / r.Per.Seconds()
}

// overlay gives one group of settings the values that are set in another, and tells taken their keys. Header fields are replaced one by one.
func overlay[G RequestSettings | ResponseSettings](group, from *G, taken func(key string)) {
	own := settingsOf(group)
	for i, s := range settingsOf(from) {
		if !s.IsSet() {
			continue
		}
		taken(s.Key)
		if fields, isFields := own[i].Field.(*[]Field); isFields {
			*fields = replaceFields(*fields, *s.Field.(*[]Field))
		} else {
			reflect.ValueOf(own[i].Field).Elem().Set(reflect.ValueOf(s.Field).Elem())
		}
	}
}

// replaceFields returns the later fields, with canonical names, after those of the earlier that they do not name.
func replaceFields(earlier, later []Field) []Field {
	all := slices.DeleteFunc(slices.Clone(earlier), func(e Field) bool {
		return slices.ContainsFunc(later, func(l Field) bool { return strings.EqualFold(l.Name, e.Name) })
	})
	for _, f := range later {
		all = append(all, Field{http.CanonicalHeaderKey(f.Name), f.Value})
	}
	return all
}

func isZero(group any) bool { return !slices.ContainsFunc(settingsOf(group), Setting.IsSet) }
