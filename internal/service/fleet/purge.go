package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"mproxy/proxy"
	"mproxy/segments"
)

// Purge puts an order in the stream, and returns once this node and every live one have applied it. If NATS cannot take it,
// this node alone applies it, and the error says so. A dry run only asks the live nodes.
func (f *Fleet) Purge(ctx context.Context, order proxy.PurgeOrder) (proxy.PurgeResult, *Reach, error) {
	if err := order.Check(); err != nil {
		return proxy.PurgeResult{}, nil, err
	}
	var unasked error
	if order.Title != "" {
		order.Kin, unasked = f.gatherKin(ctx, order)
	}
	total, reach, err := f.spread(ctx, order)
	return total, reach, cmp.Or(err, unasked)
}

// gatherKin returns the names that the live nodes have for an order's title. One node may know its multivariant playlist, and another
// what a media playlist lists, so they are asked again until nothing is new.
func (f *Fleet) gatherKin(ctx context.Context, order proxy.PurgeOrder) ([]segments.ID, error) {
	const mostRounds = 4
	for range mostRounds {
		answers, err := f.ask(ctx, message{Kind: kindKin, Purge: &order})
		kin := append(f.proxy.TitleKin(order), order.Kin...)
		for name, a := range answers {
			if kin = append(kin, a.Kin...); a.Error != "" {
				err = fmt.Errorf("%s: %s", name, a.Error)
			}
		}
		slices.Sort(kin)
		if kin = slices.Compact(kin); len(kin) > proxy.MaxKin {
			return kin[:proxy.MaxKin], errors.New("the title has too many parts to find them all, so purge it by prefix or tag")
		} else if err != nil {
			return kin, fmt.Errorf("not every node has said what belongs to the title, so repeat the purge: %w", err)
		} else if len(kin) == len(order.Kin) {
			break
		}
		order.Kin = kin
	}
	return order.Kin, nil
}

// spread is Purge for an order that is complete.
func (f *Fleet) spread(ctx context.Context, order proxy.PurgeOrder) (proxy.PurgeResult, *Reach, error) {
	if order.DryRun {
		question := message{Kind: kindDryRun, Purge: &order}
		answers, err := f.ask(ctx, question)
		answers[f.opts.Name] = f.answer(ctx, &question)
		total, reach, failures := f.sumUp(answers)
		return total, reach, cmp.Or(err, failures)
	}
	id, done := f.openQuestion()
	defer done()
	stream, sequence, err := f.store(ctx, message{Kind: kindPurge, ID: id, Purge: &order})
	if err != nil {
		return f.purgeAlone(ctx, order, fmt.Errorf("the purge was applied on this node only, so repeat it once NATS is back: %w", err))
	}
	f.send(everyone, message{Kind: kindWake})
	f.wakeUp()
	var answers map[string]answer
	for applied := false; !applied && err == nil; {
		answers, err = f.await(ctx, id, func(name string, m *member) bool {
			if m.Stream != stream || m.Applied < sequence {
				return true
			}
			f.questions[id][name] = answer{Error: m.Undurable} // Its answer was lost, or it started with an empty cache.
			return false
		})
		if _, applied = answers[f.opts.Name]; !applied {
			err = cmp.Or(err, ctx.Err())
			time.Sleep(pollEvery)
		}
	}
	if err != nil {
		err = fmt.Errorf("the purge is stored, but not every node has confirmed it, so repeat it: %w", err)
		if _, applied := answers[f.opts.Name]; !applied {
			return f.purgeAlone(ctx, order, err)
		}
	}
	total, reach, failures := f.sumUp(answers)
	return total, reach, cmp.Or(err, failures)
}

// store puts a purge in the stream, and returns its place there.
func (f *Fleet) store(ctx context.Context, m message) (stream string, sequence uint64, err error) {
	// A node that has only just reconnected must first learn who else there is.
	for began := time.Now(); f.connected() != nil && (!f.inTouch.Load() || f.rejoin.Load()) && time.Since(began) < natsPatience; {
		time.Sleep(pollEvery)
	}
	f.mu.Lock()
	stream, trouble := f.position.Stream, f.trouble
	f.mu.Unlock()
	l := f.connected()
	if l == nil || trouble != "" {
		return "", 0, errors.New(cmp.Or(trouble, errNoNATS.Error()))
	}
	msg, err := f.envelope(purges, m)
	if err != nil {
		return "", 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*natsPatience)
	defer cancel()
	ack, err := l.js.PublishMsg(ctx, msg, jetstream.WithMsgID(m.ID))
	if err != nil {
		return "", 0, fmt.Errorf("NATS did not take it: %w", err)
	}
	return stream, ack.Sequence, nil
}

// purgeAlone applies an order that the others may not get. While NATS is away, the node then asks no peer, which would bring the bodies back.
func (f *Fleet) purgeAlone(ctx context.Context, order proxy.PurgeOrder, why error) (proxy.PurgeResult, *Reach, error) {
	f.mu.Lock()
	f.isolated = true
	f.updatePeers()
	f.mu.Unlock()
	result, err := f.proxy.PurgeBy(ctx, order)
	if errors.Is(err, proxy.ErrNoOrigin) {
		err = nil // Other nodes may have such an origin.
	}
	return result, nil, errors.Join(why, err)
}
