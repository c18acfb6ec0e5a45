package segments

import (
	"regexp"
	"slices"
	"strings"
)

// renditionWord matches a word that describes a rendition, not what it shows.
const renditionWord = `\d+(p\d*|k|kbps|kbit|bps|fps|ch)|\d+x\d+|[vabfxwqrl]\d+|` +
	`(video|audio|stream|media|level|layer|track|rendition|variant|quality|profile|rep|bitrate|br|` +
	`sub|subs|subtitle|subtitles|text|avc|hevc|hvc|hev|vp|av|h|mp4a|aac|ac|ec|opus|mp|ts|fmp)=?\d*|` +
	`qualitylevels\(\d+\)|hls|dash|chunked|audio_only|cmaf|lo|low|mid|med|medium|hi|high|sd|hd|fhd|uhd|und|en|eng`

// renditionNumber matches a bare number that, after a name, is far more often a height or a bit rate than a title's own.
const renditionNumber = `240|360|480|540|576|720|1080|1440|2160|[1-9]\d{2,4}000`

var (
	renditionFolder = regexp.MustCompile(`^(` + renditionWord + `)([-_.=](` + renditionWord + `|\d+|[a-z]{2,3}))*$`)
	// fillerWord matches the words of a segment's name that say nothing of its title.
	fillerWord = regexp.MustCompile(`^(` + renditionWord + `|` + renditionNumber + `|(seg|segment|chunk|frag|fragment|fragments|index|` +
		`filesequence|sequence|file|data|out|output|main|part|init|playlist|chunklist|time|number|[a-z])\d*)$`)
)

// titleOf derives a title's name from the path of one of its objects, by taking
// out whatever names the rendition or the segment. When in doubt it keeps a
// word: splitting a title loses less than merging two.
func titleOf(path string, g guess) string {
	if g.title != "" {
		return g.title
	}
	if g.rest != "" {
		return titleOfRest(g)
	}
	slash := strings.LastIndexByte(path, '/')
	if g.file == 0 && g.kind != Init {
		return path
	}
	dir, name := path[:max(slash, 0)], path[slash+1:]
	if g.from > slash {
		name = path[slash+1:g.from] + "_" + path[g.to:]
	}
	if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
		name = name[:dot]
	}
	title := titleOfFolder(dir)
	if own := ownWords(name); own != "" && len(title) == len(dir) {
		return title + "/" + own
	}
	return title + "/"
}

// titleOfRest names the title of a URL that a pattern has taken the position out of.
func titleOfRest(g guess) string {
	path, query, _ := strings.Cut(g.rest, "?")
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		return param == "" || strings.HasSuffix(strings.TrimSuffix(param, "-"), "=") || renditionIn(param) != 0
	})
	if len(params) == 0 {
		return titleOf(strings.ReplaceAll(path, "//", "/"), guess{file: g.file})
	}
	return path + "?" + strings.Join(params, "&")
}

// titleOfFolder returns the start of a folder's path that all renditions share.
func titleOfFolder(dir string) string {
	for _, mark := range renditionMarks {
		if i := strings.LastIndex(dir, mark); i > 0 {
			return dir[:i]
		}
	}
	title := withoutRenditions(dir)
	if m := renditionSuffix.FindStringIndex(title); m != nil && len(title) == len(dir) {
		return title[:m[0]]
	}
	return title
}

// withoutRenditions strips the trailing folders that name a rendition. The top
// folder always stays.
func withoutRenditions(dir string) string {
	stripped := false
	for {
		slash := strings.LastIndexByte(dir, '/')
		if slash <= 0 {
			return dir
		}
		folder := strings.ToLower(dir[slash+1:])
		parent := strings.ToLower(dir[strings.LastIndexByte(dir[:slash], '/')+1 : slash])
		topLevel := strings.LastIndexByte(dir[:slash], '/') <= 0
		isNumber := countDigits(folder) == len(folder)
		// "v12" and "video7" name a title as often as a rendition.
		mayBeTitle := strings.Trim(folder, "abcdefghijklmnopqrstuvwxyz") != "" && isLetter(folder[0])
		switch {
		case isNumber && !stripped && (strings.ContainsAny(parent, "0123456789") || !topLevel && renditionFolder.MatchString(parent)):
		case !isNumber && renditionFolder.MatchString(folder) &&
			(!mayBeTitle || !stripped && !isCollection(parent) || strings.HasPrefix(folder, "avc1") || strings.HasPrefix(folder, "mp4a")):
		default:
			return dir
		}
		dir, stripped = dir[:slash], true
	}
}

// isCollection reports whether a folder's name suggests that it holds many titles.
func isCollection(folder string) bool {
	switch folder {
	case "v", "vod", "hls", "dash", "live", "video", "videos", "media", "content", "assets",
		"films", "movies", "clips", "lectures", "titles", "channels":
		return true
	}
	return false
}

// ownWords returns the leading words of a name that are particular to its title.
func ownWords(name string) string {
	var own []string
	for _, word := range strings.FieldsFunc(name, func(r rune) bool { return strings.ContainsRune("-_.(),", r) }) {
		if fillerWord.MatchString(strings.ToLower(word)) || len(own) == 0 && countDigits(word) == len(word) {
			break
		}
		own = append(own, word)
	}
	return strings.Join(own, "_")
}

// trackOf guesses a file's track from the path of one of its segments.
func trackOf(path string) Track {
	lower := strings.ToLower(path)
	for _, mark := range [...]string{"vtt", ".cmft", "subtitle"} {
		if strings.Contains(lower, mark) {
			return Text
		}
	}
	for _, mark := range [...]string{"audio", ".aac", ".m4a", ".cmfa", ".ac3", ".ec3", "mp4a"} {
		if strings.Contains(lower, mark) && !strings.Contains(lower, "video=") {
			return Audio
		}
	}
	return Video
}

// Home returns a name for a path that is, in the usual layouts, the same for all of a title's manifests and segments.
// It depends on nothing that has been learnt, so separate processes agree on it. Titles with like names may share one.
func Home(path string) string {
	g := infer(path)
	if g.title != "" {
		return strings.TrimSuffix(g.title, "/")
	}
	slash := strings.LastIndexByte(path, '/')
	dir, name := path[:max(slash, 0)], path[slash+1:]
	title := titleOfFolder(dir)
	isFlat := len(title) == len(dir) && (strings.LastIndexByte(dir, '/') <= 0 || isCollection(strings.ToLower(dir[strings.LastIndexByte(dir, '/')+1:])))
	switch {
	case !isFlat:
		return title
	case g.file == 0 && g.kind != Playlist && g.kind != Init:
		return path
	}
	if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
		name = name[:dot]
	}
	first, _, _ := strings.Cut(ownWords(name), "_")
	return strings.TrimSuffix(title+"/"+strings.TrimRight(first, "0123456789"), "/")
}
