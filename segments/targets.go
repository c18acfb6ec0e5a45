package segments

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// AnyNumber stands in a target for a segment's number or time.
const AnyNumber = "$Number$"

// maxTargets bounds the URLs that one reference is followed to.
const maxTargets = 256

// Reference is a URL or a template in a manifest.
type Reference struct {
	// Text is the reference as it is written, without XML's escapes.
	Text string

	role      role
	element   *element
	attribute string
}

// role says how a reference leads to URLs.
type role int

const (
	notURL role = iota
	// direct is relative to the manifest's own URL, and directList is several such, with spaces between them.
	direct
	directList
	// dashBase is a BaseURL, and dashBased is relative to those around it.
	dashBase
	dashBased
	// dashSegment and dashTemplate apply to each Representation that inherits them.
	dashSegment
	dashTemplate
	smoothTemplate
	// hdsFile is relative to an HDS manifest's base, and so is hdsFragments, which starts the names of fragments.
	hdsFile
	hdsFragments
)

// roles is keyed by "element@attribute". An empty attribute is the element's content, and "*" is any element.
var roles = map[string]role{
	"Location@": direct, "PatchLocation@": direct, "ContentSteering@": direct, "*@href": direct, "*@reportingUrl": direct,
	"Laurl@": direct, "laurl@": direct, "Certurl@": direct, "laurl@licenseUrl": direct,
	"BaseURL@": dashBase, "ImportedMPD@": dashBased, "EssentialProperty@url": dashBased, "SupplementalProperty@url": dashBased,
	"InsertPresentation@uri": dashBased, "InsertPresentation@url": dashBased, "ReplacePresentation@uri": dashBased, "ReplacePresentation@url": dashBased,
	"InitializationSet@initialization": dashBased, "*@sourceURL": dashSegment, "SegmentURL@media": dashSegment, "SegmentURL@index": dashSegment,
	"*@media": dashTemplate, "*@initialization": dashTemplate, "SegmentTemplate@index": dashTemplate, "SegmentTemplate@bitstreamSwitching": dashTemplate,
	"*@keyUriTemplate": dashTemplate, "*@ivUriTemplate": dashTemplate,
	"StreamIndex@Url": smoothTemplate,
	"media@url":       hdsFragments, "media@href": hdsFile, "bootstrapInfo@url": hdsFile, "drmAdditionalHeader@url": hdsFile, "dvrInfo@url": hdsFile,
}

func (e *element) roleOf(attribute string) role {
	if attribute == "value" {
		switch scheme := e.attribute("schemeIdUri"); {
		case e.name == "UTCTiming" && strings.Contains(scheme, ":http-"):
			return directList
		case scheme == "urn:mpeg:dash:mpd-chaining:2016", scheme == "urn:mpeg:dash:fallback:2016":
			return directList
		}
	}
	if r := roles[e.name+"@"+attribute]; r != notURL {
		return r
	}
	return roles["*@"+attribute]
}

// IsFolder reports whether a reference is only a base for others, and is never fetched.
func (r Reference) IsFolder() bool { return r.role == dashBase && strings.HasSuffix(r.Text, "/") }

// Targets returns up to limit URLs that a player may make of a reference in the manifest at a URL, with the one that
// it tries first at the start. A template gives one for each rendition and base, with AnyNumber in it.
func (r Reference) Targets(manifest *url.URL, limit int) (targets []*url.URL) {
	e, limit := r.element, min(limit, maxTargets)
	add := func(bases []*url.URL, reference string) { targets = append(targets, resolveAll(bases, reference)...) }
	own := []*url.URL{manifest}
	switch r.role {
	case dashBase:
		add(e.parent.parent.bases(manifest), r.Text)
	case dashBased:
		add(e.bases(manifest), r.Text)
	case dashSegment, dashTemplate:
		e.eachHeir(r.attribute, func(heir *element) bool {
			if r.role == dashTemplate {
				add(heir.bases(manifest), heir.fillDASH(r.Text))
			} else {
				add(heir.bases(manifest), r.Text)
			}
			return len(targets) < limit
		})
	case smoothTemplate:
		for _, level := range e.children {
			if level.name == "QualityLevel" && len(targets) < limit {
				add(own, level.fillSmooth(r.Text))
			}
		}
	case hdsFile, hdsFragments:
		for e.parent.parent != nil {
			e = e.parent
		}
		if len(e.baseURLs) > 0 { // It names a folder, with or without a slash.
			own = resolveAll(own, strings.TrimRight(e.baseURLs[0], "/")+"/")
		}
		if path, query, found := strings.Cut(r.Text, "?"); r.role == hdsFile {
			add(own, r.Text)
		} else if path += "Seg" + AnyNumber + "-Frag" + AnyNumber; found {
			add(own, path+"?"+query)
		} else {
			add(own, path)
		}
	default:
		add(own, r.Text)
	}
	return targets[:min(len(targets), limit)]
}

func resolveAll(bases []*url.URL, references ...string) (resolved []*url.URL) {
	for _, base := range bases {
		for _, reference := range references {
			if len(resolved) == maxTargets || len(reference) > maxURLLength {
				return resolved
			}
			// A browser reads a leading backslash as a slash, and so may find another host there.
			u, err := base.Parse(reference)
			if err == nil && !strings.HasPrefix(strings.TrimPrefix(reference, "/"), `\`) && !slices.ContainsFunc(resolved, func(other *url.URL) bool { return *other == *u }) {
				resolved = append(resolved, u)
			}
		}
	}
	return resolved
}

// bases returns what the URLs within an element of an MPD are relative to, and the alternatives to that.
func (e *element) bases(manifest *url.URL) []*url.URL {
	if e == nil {
		return []*url.URL{manifest}
	} else if len(e.baseURLs) == 0 {
		return e.parent.bases(manifest)
	}
	return resolveAll(e.parent.bases(manifest), e.baseURLs...)
}

func (e *element) isLevel() bool {
	return e.name == "Period" || e.name == "AdaptationSet" || e.name == "Representation"
}

// eachHeir visits the Representations to which an attribute of an element applies, until visit returns false. If there
// is none, it visits the level that holds the element.
func (e *element) eachHeir(attribute string, visit func(*element) bool) {
	holder, found := e, false
	for !holder.isLevel() && holder.parent != nil {
		holder = holder.parent
	}
	overrides := func(other *element) bool { return other.name == e.name && other.attribute(attribute) != "" }
	var descend func(level *element) bool
	descend = func(level *element) bool {
		if level.name == "Representation" {
			found = true
			return visit(level)
		}
		for _, inner := range level.children {
			if inner.isLevel() && !slices.ContainsFunc(inner.children, overrides) && !descend(inner) {
				return false
			}
		}
		return true
	}
	if descend(holder); !found {
		visit(holder)
	}
}

var dashIdentifier = regexp.MustCompile(`\$(\w*)(?:%0(\d\d?)d)?\$`)

// fillDASH puts a Representation's values into a template.
func (e *element) fillDASH(template string) string {
	return dashIdentifier.ReplaceAllStringFunc(template, func(identifier string) string {
		switch m := dashIdentifier.FindStringSubmatch(identifier); m[1] {
		case "":
			return "$"
		case "RepresentationID":
			return bounded(e.attribute("id"))
		case "Bandwidth":
			width, _ := strconv.Atoi(m[2]) // There may be none.
			return fmt.Sprintf("%0*s", width, bounded(e.attribute("bandwidth")))
		case "Number", "Time", "SubNumber":
			return AnyNumber
		}
		return identifier
	})
}

// fillSmooth puts a QualityLevel's values into a template.
func (e *element) fillSmooth(template string) string {
	var custom []string
	for _, list := range e.children {
		for _, a := range list.children {
			custom = append(custom, a.attribute("Name")+"="+a.attribute("Value"))
		}
	}
	bitrate := bounded(e.attribute("Bitrate"))
	return strings.NewReplacer("{bitrate}", bitrate, "{Bitrate}", bitrate, "{CustomAttributes}", bounded(strings.Join(custom, ",")),
		"{start time}", AnyNumber, "{start_time}", AnyNumber).Replace(template)
}

// bounded cuts a value that a template may repeat many times.
func bounded(value string) string { return value[:min(len(value), 1024)] }
