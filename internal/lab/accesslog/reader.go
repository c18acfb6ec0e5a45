package accesslog

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

// mostBlank bounds a run of blank lines, and mostUnread one of lines that are not understood.
const mostBlank, mostUnread = 16 << 20, 64 << 20

// Reader reads logs.
type Reader struct {
	// Order, if set, is that of dates which could be read either way.
	Order Order
	// ForRules gives every record a Ruling.
	ForRules bool

	words fieldNames
	nginx *nginxFormat
}

// NewReader returns a reader. If logFormat is set, it is an nginx log_format
// string. The mapping names JSON keys or columns, each as FIELD=KEY.
func NewReader(logFormat string, mapping []string) (*Reader, error) {
	words, err := newFieldNames(mapping)
	if err != nil {
		return nil, fmt.Errorf("--fields: %w", err)
	}
	r := &Reader{words: words}
	if logFormat != "" && logFormat != "combined" {
		r.nginx, err = compileNginx(logFormat, words)
		if err != nil {
			return nil, fmt.Errorf("--log-format: %w", err)
		}
	}
	return r, nil
}

// Summary says what became of one file's lines. Blank lines, headers and comments
// are not counted.
type Summary struct {
	Format      string
	Lines, Used int64
	Skipped     map[string]*Skipped
	// Damage is set if the file ended in the middle of its compressed data.
	Damage string
	// Taken says which columns were used, and Warnings what had to be assumed.
	Taken    []Taken
	Warnings []string
}

// Skipped counts the lines skipped for one reason.
type Skipped struct {
	Count     int64
	FirstLine int
	text      string // of the first
}

// Read calls emit with the records of a log, a batch at a time. A batch is valid
// until emit returns. An error from emit stops the reading.
func (r *Reader) Read(in io.Reader, emit func([]Record) error) (Summary, error) {
	text, release, err := decode(in)
	defer release()
	if err != nil {
		return Summary{}, err
	}
	chunks, p := chunker{in: unlist(text)}, newParser(combined{}, dates{})
	p.builder.forRules = r.ForRules
	var detected *trial
	for done := false; !done; {
		lines, err := chunks.next()
		if errors.Is(err, io.ErrUnexpectedEOF) {
			p.Damage, err = "its compressed data is cut short", io.EOF
		} else if err != nil && !errors.Is(err, io.EOF) {
			return p.Summary, err
		}
		if done = err != nil; detected == nil && (done || lines != overlong+"\n" && strings.TrimSpace(lines) != "") {
			detected = r.detect(lines)
			p.format, p.builder.dates = detected.make(), detected.dates
		}
		if err := emit(p.parse(lines)); err != nil {
			return p.Summary, err
		}
		if p.blank > mostBlank {
			return p.Summary, fmt.Errorf("it has more than the limit of %d MiB of blank lines in a row, up to line %d", mostBlank>>20, p.number)
		}
		done = done || p.understood == 0 && p.read > mostUnread
	}
	p.Format = p.format.name()
	p.Taken, p.Warnings = detected.report()
	return p.Summary, r.verdict(p, detected)
}

// parser turns the lines of one file into records.
type parser struct {
	Summary
	format  format
	builder builder
	records []Record

	number     int
	understood int64
	// lastByte ends the latest line that was understood.
	lastByte byte
	// read counts the bytes so far, and blank those of the latest run of blank lines.
	read, blank int
}

func newParser(f format, d dates) *parser {
	return &parser{Summary: Summary{Skipped: map[string]*Skipped{}}, format: f, builder: builder{dates: d}}
}

func (p *parser) parse(lines string) []Record {
	p.records, p.read = p.records[:0], p.read+len(lines)
	for raw := range strings.Lines(lines) {
		p.number++
		line := trim(raw)
		if line == "" {
			p.blank += len(raw)
			continue
		}
		p.blank, p.records = 0, append(p.records, Record{})
		reason := p.parseLine(line, raw[len(raw)-1] == '\n', &p.records[len(p.records)-1])
		if reason.understood() {
			p.understood, p.lastByte = p.understood+1, line[len(line)-1]
		}
		if reason != used {
			p.records = p.records[:len(p.records)-1]
		}
		p.count(reason, line)
	}
	return p.records
}

func (p *parser) parseLine(line string, ended bool, r *Record) skip {
	if line == overlong {
		return tooLong
	}
	_, isCombined := p.format.(combined)
	if isCombined && ended && p.builder.spy == nil && !p.builder.forRules && p.builder.buildUsual(line, r) {
		return used
	}
	p.builder.reset()
	reason := p.format.split(line, &p.builder.row)
	if reason == used {
		reason = p.builder.build(r)
	}
	if reason == malformed && line[0] == '#' {
		return ignored
	}
	// A last line without its newline may have lost more, such as the end of a number.
	lostItsEnd := isCombined && p.lastByte == '"' && line[len(line)-1] != '"' || p.Damage != ""
	if !ended && p.understood > 0 && reason != ignored && (lostItsEnd || !reason.understood()) {
		return cut
	}
	return reason
}

func (p *parser) count(reason skip, line string) {
	if reason == ignored {
		return
	}
	p.Lines++
	if reason == used {
		p.Used++
		return
	}
	s := p.Skipped[string(reason)]
	if s == nil {
		s = &Skipped{FirstLine: p.number, text: line}
		p.Skipped[string(reason)] = s
	}
	s.Count++
}
