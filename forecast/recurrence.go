package forecast

// Objects are grouped into classes by how often they have been requested.
const classes = 5

func classOf(h *history) int {
	class := 0
	for _, limit := range [classes - 1]float32{1.1, 2.1, 3.1, 7} {
		if h.Counts[scales-1] > limit {
			class++
		}
	}
	return class
}

// recurrence predicts the requests for standalone objects. It works like a rateModel with separate weights for
// each class. It can thus learn that a second request predicts many more, as for a popular film, or that it is the
// last, as on a channel with two viewers.
type recurrence struct {
	// Clock is the clock's value at the latest call of observe.
	Clock   float64
	Classes [classes]struct{ Total, Credited, Predicted, Weights [scales]float64 }
}

// observe records a request on a clock, and learns from it.
func (r *recurrence) observe(clock *rateModel, h *history, now float64) {
	was := &r.Classes[classOf(h)]
	before, added := clock.record(h, now)
	is, ticks, sum := &r.Classes[classOf(h)], max(clock.Clock-r.Clock, 1), 0.0
	for i, timeScale := range clock.scales {
		sum += was.Weights[i] * before[i] / timeScale
	}
	for i, timeScale := range clock.scales {
		share := ticks / (timeScale + ticks - 1)
		for c := range r.Classes {
			class := &r.Classes[c]
			class.Predicted[i], class.Credited[i] = class.Predicted[i]*evidenceDecay+class.Total[i]*share, class.Credited[i]*evidenceDecay
			class.Total[i] *= 1 - share
		}
		if sum > 0 {
			was.Credited[i] += was.Weights[i] * before[i] / timeScale / sum
		}
		was.Total[i] = max(was.Total[i]-before[i], 0)
		is.Total[i] += before[i] + added
	}
	if int64(clock.Clock)/16 != int64(r.Clock)/16 {
		r.updateWeights(clock)
	}
	r.Clock = clock.Clock
}

// updateWeights recomputes the weights. The combined evidence of all classes is the prior for each class.
func (r *recurrence) updateWeights(clock *rateModel) {
	const prior, classPrior = 2.0, 0.5
	for i, timeScale := range clock.scales {
		// A scale longer than the cache's life so far has seen only the start of its effect.
		lived := min((clock.Clock+1)/timeScale, 1)
		credited, predicted := prior/float64(scales), prior*lived
		for c := range r.Classes {
			credited, predicted = credited+r.Classes[c].Credited[i], predicted+r.Classes[c].Predicted[i]
		}
		for c := range r.Classes {
			class := &r.Classes[c]
			class.Weights[i] = (class.Credited[i] + classPrior) / (class.Predicted[i] + classPrior*predicted/credited)
		}
	}
}
