package forecast

import (
	"math"
	"math/rand/v2"

	"mproxy/admission"
	"mproxy/segments"
)

const (
	// The estimates are rebuilt every rebuildEvery requests, and more often before the first such interval ends.
	// Each regular rebuild multiplies the behaviour counts by behaviourDecay, which gives them a half-life of
	// about a million requests.
	rebuildEvery, behaviourDecay = 2048, 0.9986
	// titleDecay multiplies a title's statistics for each new viewer of it, so that old viewers count less.
	titleDecay = 0.99
	// For rewindWindow segments after a rewind, a viewer is more likely to rewind again.
	rewindWindow = 32
	// A viewer who starts within nearEdge segments of a title's beginning or frontier counts as starting there.
	nearEdge = 6
)

// model is all that is learnt from requests. The two tiers share one.
type model struct {
	tier   *admission.Tier // the tier that stores the model's state for each title, file and viewer
	random *rand.Rand

	// starts predicts how often viewers start each title. objects is the clock for the objects' histories, and
	// standalone uses those histories to predict requests for objects that belong to no title.
	starts, objects rateModel
	standalone      recurrence
	histories       sketch
	audit           audit
	rivals          rivals
	behaviour       behaviour
	estimates       estimates
	requests        int

	// changedTitles holds the titles to save, with a nil value for each one to delete. The map is nil until
	// checkpoints start.
	changedTitles       map[segments.ID]*admission.Title
	savedClock, savedAt float64
}

func newModel(t *admission.Tier) *model {
	m := &model{tier: t, random: rand.New(rand.NewPCG(1, 1)), starts: newRateModel(&titleScales), objects: newRateModel(&objectScales), audit: newAudit(), rivals: newRivals()}
	m.standalone.updateWeights(&m.objects)
	m.histories.rates = &m.objects
	m.estimates.rebuild(&m.behaviour, 1)
	return m
}

// trackStats is what is known of one track of a title.
type trackStats struct {
	Starts history
	// Middle counts the starts that were not at the beginning, and AtEdge those that were at the frontier.
	Middle, AtEdge tally
	// In Leaves and Rewinds, Events is the observed count and Trials is the count predicted from all viewers'
	// behaviour.
	Leaves, Rewinds tally
	// Beginning and Frontier are the lowest and highest segments seen, as indexes.
	Beginning, Frontier float64
	// Samples counts how often a viewer's rendition was sampled in each phase.
	Samples [phases]float64
}

type titleState struct {
	tracks [segments.Text + 1]*trackStats
	// saved is set if a checkpoint holds the title.
	saved bool
}

// fileState is what is known of one file, that is, one rendition of a track.
type fileState struct {
	// Chosen counts the track's samples in which the viewer was on this file.
	Chosen [phases]float64
	track  *trackStats
	title  *admission.Title
	// startRate is the track's starts per second. startCount is its starts over the period that an object's own
	// history covers. Both were computed when the clock of starts read ratedAt.
	startRate, startCount, ratedAt float64
}

type viewerState struct {
	track       *trackStats
	startKind   int
	played      float64
	sinceRewind float64
	lastRequest float64
	hasRewound  bool
	// A probe records whether the viewer later reads the segment at probeAt from probeFile, reads it from another
	// file, or skips it. probeBucket is how far ahead that segment was when the probe began.
	probeAt     float64
	probeBucket int
	probeFile   *admission.File
}

// justRewound returns 1 within rewindWindow of a rewind and otherwise 0, to index the tables of rewinds.
func (v *viewerState) justRewound() int {
	if v.hasRewound && v.sinceRewind < rewindWindow {
		return 1
	}
	return 0
}

func (m *model) viewer(v *admission.Viewer) *viewerState {
	return admission.ViewerState[viewerState](m.tier, v)
}

func (m *model) file(f *admission.File) *fileState {
	state := admission.FileState[fileState](m.tier, f)
	if state.title != f.Title || state.track == nil {
		slot := &admission.TitleState[titleState](m.tier, f.Title).tracks[f.Track]
		if *slot == nil {
			*slot = &trackStats{Beginning: f.Index(f.First), Frontier: f.Index(f.Last)}
		}
		state.track, state.title = *slot, f.Title
	}
	return state
}

// isLive reports whether a track is live: either it is marked so, or its viewers join at its frontier, which is
// how a live channel appears in a log.
func (s *trackStats) isLive(f *admission.File) bool {
	return f.Live || s.AtEdge.Events >= 1.5 && s.AtEdge.Events > s.AtEdge.Trials/4
}

// creditsStart returns the index at which the closing credits may begin. A viewer who stops later may have
// finished.
func (s *trackStats) creditsStart() float64 { return s.Frontier - 0.06*(s.Frontier-s.Beginning) }

// leaveRateFactor is how fast a track's viewers leave, relative to all viewers: above one is faster.
func (s *trackStats) leaveRateFactor() float64 { return s.Leaves.chance(1, 3) }

func rateClass(f *admission.File) int { return int(f.Track)*buckets + bucket(f.MeanSize/4096) }

// renditionShare returns the share of a track's viewers who are on one of its files.
func (m *model) renditionShare(f *admission.File, state *fileState, phase int) float64 {
	const priorWeight = 48
	prior := m.behaviour.Chosen[phase][rateClass(f)].chance(m.behaviour.Chosen[opening][rateClass(f)].chance(0.5, 2), 4)
	return min((state.Chosen[phase]+priorWeight*prior)/(state.track.Samples[phase]+priorWeight), 1)
}

// observe learns from a request for a segment of a title.
func (m *model) observe(a *admission.Access) {
	f, v, now := a.Segment.File, m.viewer(a.Viewer), m.tier.Now()
	s, at := m.file(f).track, f.Index(a.Segment.Position)
	m.requests++
	if m.requests%rebuildEvery == 0 {
		m.estimates.rebuild(&m.behaviour, behaviourDecay)
	} else if m.requests < rebuildEvery && m.requests%64 == 0 {
		m.estimates.rebuild(&m.behaviour, 1)
	}
	switch {
	case a.Move == admission.Stayed && f.First != f.Last:
		return
	case a.Move == admission.Started || a.Move == admission.Stayed || v.track != s:
		*v = viewerState{track: s}
		m.observeStart(s, f, v, at)
	default:
		m.observeProgress(a, v, at, now)
	}
	s.Beginning, s.Frontier, v.lastRequest = min(s.Beginning, at), max(s.Frontier, at), now
	if a.Move == admission.Started || v.played == 1 || int(v.played)%64 == openingSegments+2 {
		m.sampleRendition(f, s, v)
	}
	if v.probeFile == nil {
		v.probeBucket = 1 + m.random.IntN(max(bucket(s.Frontier-at), 4))
		v.probeAt, v.probeFile = at+bucketStart(v.probeBucket), f
	}
}

func (m *model) observeStart(s *trackStats, f *admission.File, v *viewerState, at float64) {
	// The file's step may have been learnt after Beginning and Frontier were computed, so compute them again.
	if len(f.Title.Files) == 1 || s.Frontier > 100*(f.Index(f.Last)+1000) {
		s.Beginning, s.Frontier = f.Index(f.First), f.Index(f.Last)
	}
	m.starts.observe(&s.Starts, m.tier.Now())
	for _, t := range [...]*tally{&s.Middle, &s.AtEdge, &s.Leaves, &s.Rewinds} {
		t.decay(titleDecay)
	}
	// For a track with little history, only a low index shows that a start is at the beginning.
	if at > s.Beginning+1 || at > nearEdge && s.Frontier-s.Beginning < nearEdge {
		v.startKind = fromMiddle
	}
	s.Middle.add(v.startKind == fromMiddle)
	s.AtEdge.add(at > s.Beginning+nearEdge && math.Abs(at-s.Frontier) < nearEdge || at > s.Frontier+nearEdge && s.Beginning > nearEdge)
	if s.isLive(f) {
		v.startKind = fromMiddle
		m.behaviour.Joins[bucket(s.Frontier-at)]++
	}
	if m.changedTitles != nil {
		m.changedTitles[f.Title.ID] = f.Title
	}
}

// observeProgress learns from a viewer's second or later request.
func (m *model) observeProgress(a *admission.Access, v *viewerState, at, now float64) {
	counts, est, s, f := &m.behaviour, &m.estimates, v.track, a.Segment.File
	m.recordStayOrLeave(v, true, at-1 < s.creditsStart() || s.isLive(f))
	if a.Move == admission.Played {
		counts.Pace.Events += now - v.lastRequest
		counts.Pace.Trials += f.Duration
		counts.Gaps[bucket(4*(now-v.lastRequest)/(f.Duration*est.pace))]++
	}
	counts.Plays[v.justRewound()]++
	s.Rewinds.Trials += est.rewindsOver[v.justRewound()][0]
	v.played, v.sinceRewind = v.played+1, v.sinceRewind+1
	if a.Move == admission.Rewound {
		counts.Rewinds[v.justRewound()][bucket(f.Index(a.From)-at)]++
		s.Rewinds.Events++
		v.hasRewound, v.sinceRewind = true, 0
	}
	if v.probeFile != nil && at > v.probeAt-0.5 {
		read := at < v.probeAt+0.5 || a.Move == admission.Played
		counts.Same[v.probeBucket].add(read && f == v.probeFile)
		counts.Other[v.probeBucket].add(read && f != v.probeFile)
		v.probeFile = nil
	}
}

// recordStayOrLeave records whether a viewer continued after a segment. It does nothing if counts is false, which
// is the case during the closing credits, where leaving cannot be told from finishing.
func (m *model) recordStayOrLeave(v *viewerState, stayed, counts bool) {
	if !counts {
		return
	}
	b := bucket(v.played)
	m.behaviour.Leaving[v.startKind][b].add(!stayed)
	v.track.Leaves.Trials += m.estimates.hazard[v.startKind][b]
	if !stayed {
		v.track.Leaves.Events++
	}
}

func (m *model) observeDeparture(viewer *admission.Viewer, f *admission.File, position int64) {
	if v := m.viewer(viewer); v.track != nil {
		m.recordStayOrLeave(v, false, f.Index(position) < v.track.creditsStart() || v.track.isLive(f))
	}
}

// sampleRendition notes which of a track's files a viewer is on.
func (m *model) sampleRendition(f *admission.File, s *trackStats, v *viewerState) {
	const maxFiles = 32
	phase := opening
	if v.played >= openingSegments || v.startKind == fromMiddle && v.played > 0 {
		phase = steadyState
	}
	s.Samples[phase] = s.Samples[phase]*titleDecay + 1
	for _, other := range f.Title.Files[:min(len(f.Title.Files), maxFiles)] {
		if other.Track != f.Track || other.MeanSize == 0 {
			continue
		}
		m.file(other).Chosen[phase] *= titleDecay
		// Skip a file that is known only because this viewer requested it, since that says nothing about how often
		// it is chosen.
		if other != f || f.Index(f.Last-f.First) > v.played {
			m.behaviour.Chosen[phase][rateClass(other)].add(other == f)
		}
	}
	m.file(f).Chosen[phase]++
}

// recordHistory adds a request to a segment's own history.
func (m *model) recordHistory(s *admission.Segment) {
	h, now := m.histories.get(s.ID), m.tier.Now()
	if isStandalone(s) {
		m.standalone.observe(&m.objects, &h, now)
	} else {
		m.objects.record(&h, now)
		m.audit.countRequest(s.ID, now)
	}
	m.histories.put(s.ID, &h)
}
