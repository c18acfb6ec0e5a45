package replay

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

// A name's numbers may be a position, a rendition or a title. This file checks the guess
// against the first lines: a position is a number that requests step through.

const (
	// fewestOfShape requests are needed to judge a shape, and mostPatterns are learnt.
	fewestOfShape, mostPatterns = 40, 8
	mostNumbers                 = 6
	// A request is in order if its number is at most smallStep past one asked for in the last
	// orderWindow nanoseconds. From largeStep on, any step forwards may be one in media time.
	smallStep, largeStep, orderWindow = 1, 500, 180e9
	// A file's own step counts too, up to longestSegment, since its positions may be seconds.
	longestSegment = 12
)

// shapeOf returns the name at the end of a path as its numbers, and the text between and after them.
func shapeOf(path string) (numbers [][2]int, shape string) {
	start := strings.LastIndexByte(path, '/') + 1
	end := len(path)
	if dot := strings.LastIndexByte(path, '.'); dot >= start {
		end = dot
	}
	var b strings.Builder
	for i := start; i < len(path); i++ {
		switch digit := i < end && path[i]-'0' <= 9; {
		case digit && len(numbers) > 0 && numbers[len(numbers)-1][1] == i:
			numbers[len(numbers)-1][1]++
		case digit:
			numbers = append(numbers, [2]int{i, i + 1})
			b.WriteByte(0)
		case len(numbers) > 0:
			b.WriteByte(path[i])
		}
	}
	return numbers, b.String()
}

// steps counts the requests of one shape, and those that are in order by the guess.
type steps struct {
	requests        []request
	placed, byGuess int
}

// request is a line of the sample, with its key.
type request struct {
	*line
	key string
}

// unordered reports whether the shape has been placed, but is not played in order.
func (s *steps) unordered() bool {
	return len(s.requests) >= fewestOfShape && 50*s.byGuess < s.placed
}

// walks remembers the latest positions asked for in would-be files.
type walks struct {
	seen   map[segments.ID]int64 // the time, by file and position
	latest map[segments.ID]int64 // the position, by file
}

// inOrder notes a request, and reports whether it follows a recent one.
func (w walks) inOrder(file segments.ID, position, time int64) bool {
	last, known := w.latest[file]
	w.latest[file], w.seen[file.With(segments.ID(position))] = position, time
	return w.recent(file, position-smallStep, time) || known && position-last >= largeStep && w.recent(file, last, time)
}

func (w walks) recent(file segments.ID, position, time int64) bool {
	at, seen := w.seen[file.With(segments.ID(position))]
	return seen && time-at <= orderWindow
}

func newWalks() walks { return walks{map[segments.ID]int64{}, map[segments.ID]int64{}} }

// checkShapes learns patterns for the URLs that are played in order by another number than was
// guessed, and returns the shapes that are not played in order at all.
func (l *loader) checkShapes() (unordered map[string]bool) {
	slices.SortStableFunc(l.sample, func(a, b line) int { return cmp.Compare(a.time, b.time) })
	shapes := l.countSteps()
	var lost []request
	for _, shape := range slices.Sorted(maps.Keys(shapes)) {
		s := shapes[shape]
		if !l.learnFromName(shape, s) && 2*s.byGuess < len(s.requests) {
			lost = append(lost, s.requests...)
		}
	}
	l.learnFromURLs(lost)
	if len(l.Input.Patterns) > 0 {
		shapes = l.countSteps()
	}
	unordered = map[string]bool{}
	for shape, s := range shapes {
		if s.unordered() {
			unordered[shape] = true
		}
	}
	return unordered
}

func (l *loader) countSteps() map[string]*steps {
	index := segments.NewIndex(segments.IndexOptions{Rules: l.Rules, Patterns: l.Patterns})
	shapes, w := map[string]*steps{}, newWalks()
	for i := range l.sample {
		line := &l.sample[i]
		scope, key := l.names.at(l.objects.at(line.object).position)
		place := index.Locate(scope, key)
		_, listed := l.listed[line.object]
		if listed || isPlacedBy(l.said[line.object]) || !strings.HasPrefix(key, "/") || place.Kind != segments.Media && place.Kind != segments.Other {
			continue
		}
		_, shape := shapeOf(syntax.Path(key))
		if shapes[shape] == nil {
			shapes[shape] = &steps{}
		}
		s := shapes[shape]
		s.requests = append(s.requests, request{line, key})
		if place.File != 0 {
			s.placed++
			bySeconds := place.Step <= longestSegment && w.recent(place.File, place.Position-place.Step, line.time)
			if w.inOrder(place.File, place.Position, line.time) || bySeconds {
				s.byGuess++
			}
		}
	}
	return shapes
}

// learnFromName learns a pattern if one number of a shape explains the order much better than the guess.
func (l *loader) learnFromName(shape string, s *steps) bool {
	count := strings.Count(shape, "\x00")
	if len(s.requests) < fewestOfShape || count == 0 || count > mostNumbers || 2*len(s.requests) <= 3*s.byGuess {
		return false
	}
	inOrder, w := make([]int, count), newWalks()
	for _, r := range s.requests {
		path := syntax.Path(r.key)
		numbers, _ := shapeOf(path)
		for i, span := range numbers[:min(count, len(numbers))] {
			position, _ := strconv.ParseInt(path[span[0]:span[1]], 10, 64) // one too large is in no order
			if w.inOrder(segments.Hash(path[:span[0]]).With(segments.Hash(path[span[1]:])), position, r.time) {
				inOrder[i]++
			}
		}
	}
	most := slices.Max(inOrder)
	return 2*most > len(s.requests) && 2*most > 3*s.byGuess && l.learn(patternOf(shape, slices.Index(inOrder, most), -1))
}

// learn adds a pattern to those in use, if there is room.
func (l *loader) learn(expr string) bool {
	pattern, err := segments.CompilePattern(expr)
	if err != nil || len(l.Input.Patterns) == mostPatterns {
		return false
	}
	l.Patterns, l.Input.Patterns = append(slices.Clip(l.Patterns), pattern), append(l.Input.Patterns, expr)
	return true
}

// patternOf returns the --segment-pattern that takes one of a shape's numbers for the position, and may skip another.
func patternOf(shape string, position, skip int) string {
	pattern := `/[^/\d]*`
	for i, text := range strings.Split(shape, "\x00")[1:] {
		number := `\d+`
		switch i {
		case position:
			number = positionGroup
		case skip:
			number = skipGroup
		}
		pattern += number + regexp.QuoteMeta(text)
	}
	return pattern + "$"
}
