package doctor

import (
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
)

// This file writes rules as YAML. Text from the origin is always quoted.

func yamlList(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = strconv.QuoteToASCII(item)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

// rule returns an item of the list of rules. It returns nothing if the origin's text would be read as a variable.
func rule(name, glob, conditions, setting string) string {
	if strings.Contains(glob+setting, "$") {
		return ""
	}
	return fmt.Sprintf("  - name: %s\n    match: {path: %s%s}\n    %s\n", name, strconv.QuoteToASCII(glob), conditions, setting)
}

// folder returns the longest one that holds all that both viewers fetched of a group, and that has no token in it.
func (e *evidence) folder(g *group) string {
	theirs := e.other.media
	if g == &e.manifests {
		theirs = e.other.manifests
	}
	folder, _ := path.Split(g.fetches[0].asked.Path)
	for _, f := range slices.Concat(g.fetches, theirs) {
		for len(folder) > 1 && (!strings.HasPrefix(f.asked.Path, folder) || slices.ContainsFunc(strings.Split(folder, "/"), tokenFolder.MatchString)) {
			folder, _ = path.Split(folder[:len(folder)-1])
		}
	}
	return folder
}

// responseRule returns a rule for a group's responses, if they are the same for all viewers.
func (e *evidence) responseRule(g *group, name, setting string) string {
	if !g.alike {
		return ""
	}
	return rule(g.kind+"-"+name, e.titleFolder(g)+"*", ", kind: "+g.kind, setting)
}

// titleFolder covers the renditions that were not played too, if the segments lie under the folder of the first manifest.
func (e *evidence) titleFolder(g *group) string {
	own := e.folder(g)
	if len(e.manifests.fetches) > 0 && strings.HasPrefix(own, e.folder(&e.manifests)) {
		return e.folder(&e.manifests)
	}
	return own
}

// ignoreRule returns a rule that takes a field out of a group's responses. The last rule wins, so it repeats the earlier fields.
func (e *evidence) ignoreRule(g *group, field string) string {
	g.ignored = append(g.ignored, field)
	return e.responseRule(g, strings.ToLower(field), "ignore-origin-headers: "+yamlList(g.ignored))
}

// segmentRule returns a rule for the segments' requests. It goes by their extension, so that it leaves the manifests alone.
func (e *evidence) segmentRule(name, setting string) string {
	extension := path.Ext(e.one.media[0].asked.Path)
	if extension == "" || slices.ContainsFunc(e.one.manifests, func(f fetch) bool { return strings.HasSuffix(f.asked.Path, extension) }) {
		return ""
	}
	return rule(name, e.titleFolder(&e.media)+"*"+extension, "", setting)
}
