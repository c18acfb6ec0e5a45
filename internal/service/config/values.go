package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"mproxy/internal/units"
)

// Value is a flag's value that is parsed and checked as it is set, so that a
// mistake is reported at its source, be that a flag, a variable or a file.
type Value[T any] struct {
	target *T
	kind   Kind[T]
}

// Kind says how values of one sort are read and written.
type Kind[T any] struct {
	Name   string
	Parse  func(string) (T, error)
	Format func(T) string
	// Expand, if set, turns one text into those that it stands for.
	Expand func(string) ([]string, error)
}

func (k Kind[T]) check(text string) error {
	_, err := k.Parse(text)
	return err
}

// At returns a flag value that is kept in target.
func (k Kind[T]) At(target *T) *Value[T] { return &Value[T]{target, k} }

// Set implements pflag.Value.
func (v *Value[T]) Set(text string) error {
	values, err := v.kind.parseAll(strings.TrimSpace(text))
	if err == nil && len(values) > 1 {
		return errors.New("the file has more than one line")
	} else if err == nil {
		*v.target = values[0]
	}
	return err
}

func (k Kind[T]) parseAll(text string) (values []T, err error) {
	texts := []string{text}
	if k.Expand != nil {
		if texts, err = k.Expand(text); err != nil {
			return nil, err
		}
	}
	for _, text := range texts {
		value, err := k.Parse(text)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, nil
}

// String implements pflag.Value.
func (v *Value[T]) String() string { return v.kind.Format(*v.target) }

// Type implements pflag.Value.
func (v *Value[T]) Type() string { return v.kind.Name }

// List is a flag's value that can be given several times.
type List[T any] struct {
	target *[]T
	kind   Kind[T]
	// commas is set if one text may hold several values.
	commas  bool
	changed bool
}

// ListAt returns a flag value that takes comma-separated items, kept in target.
func (k Kind[T]) ListAt(target *[]T) *List[T] { return &List[T]{target: target, kind: k, commas: true} }

// RepeatedAt is ListAt for items that may hold commas themselves.
func (k Kind[T]) RepeatedAt(target *[]T) *List[T] { return &List[T]{target: target, kind: k} }

// Set implements pflag.Value. The first call replaces the default.
func (l *List[T]) Set(text string) error {
	if !l.changed {
		*l.target, l.changed = nil, true
	}
	items := []string{text}
	if l.commas {
		items = strings.Split(text, ",")
	}
	for _, item := range items {
		item = strings.TrimSpace(item)
		if item == "" {
			continue
		}
		values, err := l.kind.parseAll(item)
		if err != nil {
			return err
		}
		*l.target = append(*l.target, values...)
	}
	return nil
}

// String implements pflag.Value.
func (l *List[T]) String() string {
	var items []string
	for _, value := range *l.target {
		items = append(items, l.kind.Format(value))
	}
	return strings.Join(items, ",")
}

// Type implements pflag.Value.
func (l *List[T]) Type() string {
	if l.commas {
		return l.kind.Name + ",..."
	}
	return l.kind.Name
}

func (*List[T]) isList() {}

// The kinds that several commands share.
var (
	Size = Kind[int64]{Name: "SIZE", Parse: units.ParseSize, Format: units.SizeFlag}
	Rate = Kind[float64]{Name: "RATE", Parse: units.ParseRate, Format: units.RateFlag}

	Duration = Kind[time.Duration]{Name: "DURATION", Parse: func(text string) (time.Duration, error) {
		d, err := units.ParseDuration(text)
		if err != nil || d < 0 {
			return 0, fmt.Errorf("%q is not a duration; use a number and a unit, such as 500ms, 30s, 10m, 24h or 7d", text)
		}
		return d, nil
	}, Format: func(d time.Duration) string {
		if d == 0 {
			return "0"
		}
		return strings.Replace(strings.Replace(d.String(), "m0s", "m", 1), "h0m", "h", 1)
	}}
)

// Text is a kind of string that check, if set, accepts.
func Text(name string, check func(string) error) Kind[string] {
	return Kind[string]{Name: name, Parse: func(text string) (string, error) {
		if check == nil {
			return text, nil
		}
		return text, check(text)
	}, Format: func(text string) string { return text }}
}

// Choice is a kind of string with a fixed set of values.
func Choice(choices ...string) Kind[string] {
	return Text(strings.Join(choices, "|"), func(text string) error {
		for _, choice := range choices {
			if text == choice {
				return nil
			}
		}
		return fmt.Errorf("%q is not one of %s", text, strings.Join(choices, ", "))
	})
}

// Number is a kind of number within bounds. A percentage is taken too.
func Number(lowest, highest float64) Kind[float64] {
	return Kind[float64]{Name: "NUMBER", Parse: func(text string) (float64, error) {
		digits, percent := strings.CutSuffix(text, "%")
		n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
		if percent {
			n /= 100
		}
		if err != nil || !(lowest <= n && n <= highest) {
			return 0, fmt.Errorf("%q is not a number from %g to %g", text, lowest, highest)
		}
		return n, nil
	}, Format: func(n float64) string { return strconv.FormatFloat(n, 'g', -1, 64) }}
}

// Count is a kind of whole number within bounds.
func Count(lowest, highest int) Kind[int] {
	return Kind[int]{Name: "N", Parse: func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < lowest || n > highest {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", text, lowest, highest)
		}
		return n, nil
	}, Format: strconv.Itoa}
}
