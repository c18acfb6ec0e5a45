package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxFileSize bounds a configuration file. A thousand origins take about 200 KiB.
const maxFileSize = 4 << 20

var (
	indentingTab = regexp.MustCompile(`(?m)^[ -]*\t[ \t]*[^\s#]`)
	bareGlob     = regexp.MustCompile(`(?m)^[^#"'\n]*(: +|- +|[\[,] *)\*(\W|$)`)
)

// Variable returns the environment variable for a setting.
func Variable(name string) string {
	return "MPROXY_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

// Load fills in the settings that no flag has set: from the environment, and
// then from the configuration file. The flags must be those of s.Flags.
func (s *Settings) Load(flags *pflag.FlagSet) error {
	var errs []error
	given := map[string]bool{}
	flags.VisitAll(func(f *pflag.Flag) {
		value := os.Getenv(Variable(f.Name))
		given[f.Name] = f.Changed || value != ""
		if !f.Changed && value != "" {
			errs = append(errs, prefixed(Variable(f.Name), set(f, value)))
		}
	})
	if s.File != "" {
		errs = append(errs, s.loadFile(flags, given))
	}
	return cmp.Or(errors.Join(errs...), s.checkEmptied(flags))
}

func prefixed(where string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", where, err)
}

func set(f *pflag.Flag, text string) error {
	if f.Value.Type() != "bool" {
		return f.Value.Set(text)
	}
	on, err := parseBool(text)
	if err != nil {
		return err
	}
	return f.Value.Set(strconv.FormatBool(on))
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is not true or false", text)
}

func (s *Settings) loadFile(flags *pflag.FlagSet, given map[string]bool) error {
	root, err := readYAML(s.File)
	if root == nil {
		return err
	}
	return s.applyMapping(root, flags, given, func(name string, value *yaml.Node) (bool, error) {
		switch {
		case name == "origins":
			return true, s.loadOrigins(value)
		case name == "rules":
			s.Rules, err = (&ruleReader{file: s.File}).list(value)
			return true, err
		case name != "disk" && name != "disks":
			return false, nil
		case given["disk"]:
			return true, nil
		}
		return true, s.loadDisks(value)
	})
}

// readYAML returns a file's top node, or nil if it holds only comments.
func readYAML(path string) (*yaml.Node, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("configuration: %w", err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(f, unicode.BOMOverride(transform.Nop)), maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("configuration: %w", err)
	}
	return parseYAML(path, text)
}

func parseYAML(path string, text []byte) (*yaml.Node, error) {
	switch {
	case len(text) > maxFileSize:
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB", path, maxFileSize>>20)
	case bytes.IndexByte(text, 0) >= 0:
		return nil, fmt.Errorf("%s is not text, or is UTF-16 without a byte-order mark; save it as UTF-8", path)
	case !utf8.Valid(text):
		text, _ = charmap.Windows1252.NewDecoder().Bytes(text) // every byte has a meaning in it
	}
	text = bytes.TrimRight(bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")), "\x1a")
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil && bytes.HasPrefix(bytes.TrimSpace(text), []byte("```")):
			return nil, fmt.Errorf("%s starts with a Markdown fence; remove the lines with ```", path)
		case err != nil && indentingTab.Match(text):
			line := 1 + bytes.Count(text[:indentingTab.FindIndex(text)[0]], []byte("\n"))
			return nil, fmt.Errorf("%s:%d: a tab indents this line, and YAML allows only spaces (%w)", path, line, err)
		case err != nil && bareGlob.Match(text):
			line := 1 + bytes.Count(text[:bareGlob.FindIndex(text)[0]], []byte("\n"))
			return nil, fmt.Errorf(`%s:%d: a value that starts with a star needs quotes, as in "*.m3u8" (%w)`, path, line, err)
		case err != nil:
			return nil, fmt.Errorf("%s: %s", path, strings.TrimPrefix(err.Error(), "yaml: "))
		case doc.Content[0].Tag == "!!null":
		case root != nil:
			return nil, fmt.Errorf("%s:%d: a second document starts here; keep all settings in one", path, doc.Line)
		default:
			root = doc.Content[0]
		}
	}
}

func (s *Settings) at(n *yaml.Node) string { return fmt.Sprintf("%s:%d", s.File, n.Line) }

// applyMapping sets flags from a YAML mapping, but for those that are given. The
// special function, if set, may take a key for itself.
func (s *Settings) applyMapping(
	mapping *yaml.Node, flags *pflag.FlagSet, given map[string]bool, special func(string, *yaml.Node) (bool, error),
) error {
	mapping = dealias(mapping)
	if mapping.Kind != yaml.MappingNode {
		return fmt.Errorf(`%s: expected settings, each written as "name: value"`, s.at(mapping))
	}
	var errs []error
	seen, known := map[string]int{}, settingNames(flags)
	if flags.Lookup("config") != nil {
		known = append(known, "origins", "rules")
	}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := pair[0], dealias(pair[1])
		name := settingName(key)
		if line, twice := seen[name]; twice {
			errs = append(errs, fmt.Errorf("%s: %s is already set on line %d", s.at(key), name, line))
			continue
		}
		seen[name] = key.Line
		if special != nil {
			if taken, err := special(name, value); taken {
				errs = append(errs, err)
				continue
			}
		}
		switch f := flags.Lookup(name); {
		case f == nil || name == "config" || name == "help":
			errs = append(errs, fmt.Errorf("%s: %q is not a setting; %s", s.at(key), key.Value, suggest(name, known)))
		case !given[name]:
			f.Changed, errs = f.Changed || given == nil || slices.Contains(switches, name), append(errs, s.setFromNode(f, value))
		}
	}
	return errors.Join(errs...)
}

func settingName(key *yaml.Node) string {
	return strings.ReplaceAll(strings.ToLower(key.Value), "_", "-")
}

func dealias(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func (s *Settings) setFromNode(f *pflag.Flag, n *yaml.Node) error {
	items := []*yaml.Node{n}
	if _, isList := f.Value.(interface{ isList() }); isList && n.Kind == yaml.SequenceNode {
		items = n.Content
	}
	for _, item := range items {
		item = dealias(item)
		switch {
		case item.Kind != yaml.ScalarNode:
			return fmt.Errorf("%s: %s: expected a single %s; quote it if it holds a colon or brackets", s.at(item), f.Name, f.Value.Type())
		case item.Tag == "!!null":
		default:
			text, err := expandVariables(f.Name, item.Value)
			if err == nil {
				err = set(f, text)
			}
			if err != nil {
				return prefixed(s.at(item)+": "+f.Name, err)
			}
		}
	}
	return nil
}

// suggest names the setting that was probably meant, or else all of them.
func suggest(name string, known []string) string {
	if best := nearest(name, known); best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "use one of " + strings.Join(known, ", ")
}

func settingNames(flags *pflag.FlagSet) (names []string) {
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Name != "config" && f.Name != "help" {
			names = append(names, f.Name)
		}
	})
	return names
}

// nearest returns the setting whose name is a few letters from another, if any.
func nearest(name string, names []string) (best string) {
	least := 4
	for _, known := range names {
		if d := levenshtein.ComputeDistance(name, known); d < least {
			best, least = known, d
		}
	}
	return best
}

// loadOrigins reads the list of origins, which only a file can give.
func (s *Settings) loadOrigins(list *yaml.Node) error {
	if list.Kind != yaml.SequenceNode {
		return fmt.Errorf(`%s: origins: expected a list, each item starting with "- url:"`, s.at(list))
	}
	var errs []error
	for _, item := range list.Content {
		var o Origin
		flags := o.routeFlags()
		err := s.applyMapping(item, flags, nil, nil)
		if err == nil && o.URL == "" {
			err = fmt.Errorf("%s: this origin has no url", s.at(item))
		}
		o.own.given, err = flags.Changed, cmp.Or(err, prefixed(s.at(item), s.checkEmptied(flags)))
		errs, s.Origins = append(errs, err), append(s.Origins, o)
	}
	return errors.Join(errs...)
}
