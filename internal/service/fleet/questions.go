package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"mproxy/proxy"
	"mproxy/segments"
)

// This file has what one node asks of all that are live.

const (
	// pollEvery is how often a node that waits for answers counts them.
	pollEvery = 2 * time.Millisecond
	// maxAnswering bounds the questions that a node works on at once.
	maxAnswering = 64
)

// answer is a node's reply to a question or a purge.
type answer struct {
	Result proxy.PurgeResult `json:"result,omitzero"`
	Status *Node             `json:"status,omitempty"`
	Kin    []segments.ID     `json:"kin,omitempty"`
	// NoOrigin is set if none of the node's origins is concerned.
	NoOrigin bool   `json:"no_origin,omitempty"`
	Error    string `json:"error,omitempty"`
}

func answerOf(result proxy.PurgeResult, err error) answer {
	a := answer{Result: result, NoOrigin: errors.Is(err, proxy.ErrNoOrigin)}
	if err != nil && !a.NoOrigin {
		a.Error = err.Error()
	}
	return a
}

// Reach says which nodes an order has reached.
type Reach struct {
	// Applied have carried it out, and Away have not been heard of lately.
	Applied []string `json:"applied"`
	Away    []string `json:"away"`
}

// WarmOrder has the arguments of proxy.Proxy.Warm.
type WarmOrder struct {
	Host   string         `json:"host"`
	Target string         `json:"target"`
	Offset int64          `json:"offset"`
	Length int64          `json:"length"`
	Mode   proxy.WarmMode `json:"mode"`
}

// Warm has every live node carry out an order, and returns the body's size. This node goes first, so that the title has an owner
// from which the others take it.
func (f *Fleet) Warm(ctx context.Context, order WarmOrder) (int64, *Reach, error) {
	question := message{Kind: kindWarm, Warm: &order}
	own := f.answer(ctx, &question)
	if own.Error != "" {
		return 0, nil, errors.New(own.Error)
	}
	time.Sleep(2 * claimDelay)
	answers, err := f.ask(ctx, question)
	if errors.Is(err, errNoNATS) {
		return 0, nil, fmt.Errorf("it was done on this node only: %w", err)
	}
	answers[f.opts.Name] = own
	_, reach, failures := f.sumUp(answers)
	var size int64
	for _, a := range answers {
		size = max(size, a.Result.Bytes)
	}
	return size, reach, cmp.Or(err, failures)
}

// answer carries out a question on this node.
func (f *Fleet) answer(ctx context.Context, m *message) answer {
	switch {
	case m.Kind == kindStatus:
		return answer{Status: new(f.describe())}
	case m.Kind == kindSnapshot:
		f.sendSnapshot(m.From)
		return answer{}
	case m.Kind == kindDryRun && m.Purge != nil && m.Purge.DryRun:
		return answerOf(f.proxy.PurgeBy(ctx, *m.Purge))
	case m.Kind == kindKin && m.Purge != nil:
		return answer{Kin: f.proxy.TitleKin(*m.Purge)}
	case m.Kind == kindWarm && m.Warm != nil:
		size, err := f.proxy.Warm(ctx, m.Warm.Host, m.Warm.Target, m.Warm.Offset, m.Warm.Length, m.Warm.Mode)
		return answerOf(proxy.PurgeResult{Bytes: size}, err)
	}
	return answer{Error: "its version does not know this request"}
}

func (f *Fleet) reply(to *message, a answer) {
	if to.From == f.opts.Name {
		f.noteAnswer(to.ID, to.From, a)
	} else {
		f.send(toNode(to.From), message{Kind: kindAnswer, ID: to.ID, Answer: a})
	}
}

// openQuestion returns a new id, whose answers are kept until done is called.
func (f *Fleet) openQuestion() (id string, done func()) {
	id = rand.Text()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.questions[id] = map[string]answer{}
	return id, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.questions, id)
	}
}

func (f *Fleet) noteAnswer(id, from string, a answer) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if answers := f.questions[id]; answers != nil {
		answers[from] = a
	}
}

// ask puts a question to the other nodes that serve, and returns their answers.
func (f *Fleet) ask(ctx context.Context, question message) (map[string]answer, error) {
	id, done := f.openQuestion()
	defer done()
	question.ID = id
	asked := map[string]int64{} // A process that starts later never gets the question.
	f.mu.Lock()
	for name, m := range f.members {
		if m.Serving {
			asked[name] = m.started
		}
	}
	f.mu.Unlock()
	if err := f.publish(f.connected(), everyone, question); err != nil {
		return map[string]answer{}, errNoNATS
	}
	return f.await(ctx, id, func(name string, m *member) bool { return m.started != 0 && asked[name] == m.started })
}

// await returns the answers to a question once no live node that owes one is left. owes is called with the lock held.
func (f *Fleet) await(ctx context.Context, id string, owes func(name string, m *member) bool) (map[string]answer, error) {
	for ; ; time.Sleep(pollEvery) {
		var silent []string
		f.mu.Lock()
		for name, m := range f.members {
			if _, answered := f.questions[id][name]; !answered && owes(name, m) && m.isLive() {
				silent = append(silent, name)
			}
		}
		answers := maps.Clone(f.questions[id])
		f.mu.Unlock()
		switch {
		case f.connected() == nil || f.isCutOff():
			return answers, errNoNATS
		case len(silent) == 0:
			return answers, nil
		case ctx.Err() != nil:
			slices.Sort(silent)
			return answers, fmt.Errorf("no answer in time from %s", strings.Join(silent, ", "))
		}
	}
}

// isCutOff reports whether the last look at the stream of purges failed.
func (f *Fleet) isCutOff() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.trouble != ""
}

// sumUp adds up the nodes' answers. The error names those that failed, or is proxy.ErrNoOrigin if no node was concerned.
func (f *Fleet) sumUp(answers map[string]answer) (total proxy.PurgeResult, reach *Reach, err error) {
	const mostSamples = 20
	reach = &Reach{Applied: []string{}, Away: []string{}}
	concerned := false
	for _, name := range slices.Sorted(maps.Keys(answers)) {
		a := answers[name]
		if concerned = concerned || !a.NoOrigin; a.Error != "" {
			err = errors.Join(err, fmt.Errorf("%s: %s", name, a.Error))
			continue
		}
		reach.Applied = append(reach.Applied, name)
		total.Bodies, total.Bytes, total.Sample = total.Bodies+a.Result.Bodies, total.Bytes+a.Result.Bytes, append(total.Sample, a.Result.Sample...)
	}
	slices.Sort(total.Sample)
	total.Sample = slices.Compact(total.Sample)
	total.Sample = total.Sample[:min(len(total.Sample), mostSamples)]
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(f.members)) {
		if _, answered := answers[name]; !answered {
			reach.Away = append(reach.Away, name)
		}
	}
	if !concerned {
		err = proxy.ErrNoOrigin
	}
	return total, reach, err
}
