package forecast

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"

	"mproxy/admission"
	"mproxy/segments"
)

// The keys include a format version. A later format must use new keys, and may still read these.
const (
	behaviourKey = "forecast1/habits"
	objectsKey   = "forecast1/objects"
	shardPrefix  = "forecast1/histories/"
	titlePrefix  = "forecast1/title/"
	// saveBehaviourEvery is in seconds. The record is 9 kB, and changes slowly.
	saveBehaviourEvery = 10
	// titlesPerCheckpoint keeps a checkpoint short. The rest wait for the next.
	titlesPerCheckpoint = 64
	// Saved histories take one part in savedShare of a drive, besides what its objects are charged for them.
	savedShare, leastSavedCells = 256, 16 << 10
)

type behaviourRecord struct {
	Starts    rateRecord
	_         rateRecord // format 1 kept the weights for objects here, on other time scales
	Behaviour behaviour
}

// objectsRecord holds what has been learnt about objects' own histories, and about how well the model performs.
type objectsRecord struct {
	Clock, Gap float64
	Alone      recurrence
	Audit      evidence
	Standing   [rivalCount]float64
}

// A title's record is a titleRecord, and then a fileRecord for each file.
type titleRecord struct{ Tracks [segments.Text + 1]trackStats }

type fileRecord struct {
	ID     segments.ID
	Chosen [phases]float64
}

func encode(to []byte, record any) []byte {
	to, err := binary.Append(to, binary.LittleEndian, record)
	if err != nil {
		panic(err) // only for a type without a fixed size
	}
	return to
}

func (p *policy) Checkpoint(save func(key string, value []byte)) {
	if !p.feedsModel {
		return
	}
	// A title's history is interpreted relative to the clock of starts, and after a crash the saved clock may be a
	// little behind. Save the clock more often at first, while an error of a few requests still matters.
	const warmupStarts = 1000
	if len(p.changedTitles) > 0 && p.starts.Clock < warmupStarts || p.tier.Now()-p.savedAt >= saveBehaviourEvery {
		p.saveTotals(save)
	}
	p.saveHistories(false, save)
	p.saveTitles(titlesPerCheckpoint, save)
}

// saveTitles saves up to n changed titles. The first call starts the tracking of changes.
func (p *policy) saveTitles(n int, save func(key string, value []byte)) {
	passed := 0
	for id, title := range p.changedTitles {
		if title != nil && !slices.ContainsFunc(title.Files, (*admission.File).Saved) {
			if !slices.ContainsFunc(title.Files, (*admission.File).Changed) {
				delete(p.changedTitles, id)
			}
			if passed++; passed > 8*n {
				return
			}
			continue
		}
		if n--; n < 0 {
			return
		}
		save(string(binary.BigEndian.AppendUint64([]byte(titlePrefix), uint64(id))), p.encodeTitle(title))
		delete(p.changedTitles, id)
	}
	if len(p.changedTitles) == 0 {
		p.changedTitles = map[segments.ID]*admission.Title{}
	}
}

// Flush saves at once everything that Checkpoint would save over several calls.
func (p *policy) Flush(save func(key string, value []byte)) {
	if p.feedsModel {
		p.saveTotals(save)
		p.saveHistories(true, save)
		p.saveTitles(2*len(p.changedTitles), save)
	}
}

func (p *policy) saveTotals(save func(key string, value []byte)) {
	if p.objects.Clock == p.savedClock {
		return
	}
	p.savedClock, p.savedAt = p.objects.Clock, p.tier.Now()
	save(behaviourKey, encode(nil, &behaviourRecord{Starts: p.starts.rateRecord, Behaviour: p.behaviour}))
	save(objectsKey, encode(nil, &objectsRecord{p.objects.Clock, p.objects.Gap, p.standalone, p.audit.evidence, p.rivals.standing}))
}

func (p *policy) saveHistories(all bool, save func(key string, value []byte)) {
	// A small drive has room for only some of the histories.
	most := max(int(p.tier.SmallestDrive()/savedShare/cellBytes)+cellsPerHeld*p.held.Len(), leastSavedCells) / shards * cellBytes
	p.histories.save(all, func(shard int, cells []byte) { save(shardPrefix+strconv.Itoa(shard), cells[:min(len(cells), most)]) })
}

func (p *policy) encodeTitle(title *admission.Title) []byte {
	if title == nil {
		return nil
	}
	var r titleRecord
	state := admission.TitleState[titleState](p.model.tier, title)
	state.saved = true
	for track, s := range state.tracks {
		if s != nil {
			r.Tracks[track] = *s
		}
	}
	value := encode(nil, &r)
	for _, f := range title.Files {
		if f.Saved() {
			value = encode(value, &fileRecord{f.ID, p.file(f).Chosen})
		}
	}
	return value
}

func (p *policy) Recall(key string, value []byte) {
	var all behaviourRecord
	var objects objectsRecord
	id, isTitle := strings.CutPrefix(key, titlePrefix)
	switch {
	case !p.feedsModel:
	case isTitle && len(id) == 8:
		p.recallTitle(segments.ID(binary.BigEndian.Uint64([]byte(id))), value)
	case key == behaviourKey && decode(value, &all):
		p.starts.rateRecord, p.behaviour = all.Starts, all.Behaviour
		p.starts.Latest = 0 // downtime must not count as a gap between requests
		p.estimates.rebuild(&p.behaviour, 1)
	case key == objectsKey && decode(value, &objects):
		p.objects.Clock, p.objects.Gap, p.savedClock = objects.Clock, objects.Gap, objects.Clock
		p.standalone, p.audit.evidence, p.rivals.standing = objects.Alone, objects.Audit, objects.Standing
		p.audit.updateTrust()
	case strings.HasPrefix(key, shardPrefix):
		if shard, err := strconv.ParseUint(key[len(shardPrefix):], 10, shardBits); err == nil {
			p.histories.load(int(shard), value)
		}
	}
}

func decode(value []byte, record any) bool {
	_, err := binary.Decode(value, binary.LittleEndian, record)
	return err == nil
}

func (p *policy) recallTitle(id segments.ID, value []byte) {
	var r titleRecord
	title := p.tier.Title(id)
	n, err := binary.Decode(value, binary.LittleEndian, &r)
	if title == nil || err != nil {
		if p.changedTitles == nil {
			p.changedTitles = map[segments.ID]*admission.Title{}
		}
		p.changedTitles[id] = nil
		return
	}
	admission.TitleState[titleState](p.model.tier, title).saved = true
	for track, s := range r.Tracks {
		if s.Starts.Clock != 0 {
			admission.TitleState[titleState](p.model.tier, title).tracks[track] = &s
		}
	}
	chosen := map[segments.ID][phases]float64{}
	value = value[n:]
	for ; len(value) > 0; value = value[n:] {
		var f fileRecord
		n, err = binary.Decode(value, binary.LittleEndian, &f)
		if err != nil {
			break
		}
		chosen[f.ID] = f.Chosen
	}
	for _, f := range title.Files {
		p.file(f).Chosen = chosen[f.ID]
	}
}

func (p *policy) Forgot(title segments.ID) {
	switch t := p.tier.Title(title); {
	case !p.feedsModel || p.changedTitles == nil:
	case t == nil || admission.TitleState[titleState](p.model.tier, t).saved:
		p.changedTitles[title] = nil
	case p.changedTitles[title] != nil:
		delete(p.changedTitles, title)
	}
}
