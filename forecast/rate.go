package forecast

// timeScales are the spans over which a past request can predict another. They are measured in total requests
// instead of seconds, so that the daily cycle cancels out and some of them suit a cache of any size.
type timeScales [scales]float64

// The clock for titles ticks at each start of a playback, and the clock for objects at each request.
var (
	titleScales  = timeScales{12, 100, 800, 6400, 51_200, 409_600}
	objectScales = timeScales{24, 300, 4000, 50_000, 700_000, 10_000_000}
)

const (
	scales = 6
	// firstWeight discounts a thing's first request, since most such things get no second.
	firstWeight = 0.6
	// evidenceDecay multiplies the evidence for the weights at each request.
	evidenceDecay = 1 - 1.0/100_000
)

// history counts the past requests for one title or object, with exponential decay on each time scale.
type history struct {
	Counts [scales]float32
	// Clock is the rateModel's clock at the latest request, or zero if there was none.
	Clock float64
}

// rateModel predicts how often things will be asked for, from their histories.
//
// It is a Hawkes process: each request raises a thing's rate by a sum of fading
// exponentials. The weights are learnt online by expectation-maximisation: each new
// request is credited to the time scales in proportion to what they predicted. Steady
// popularity thus comes to weigh the long scales, as LFU does, and bursts the short
// ones, as LRU does.
type rateModel struct {
	rateRecord
	scales *timeScales
}

// rateRecord is what a rateModel has learnt.
type rateRecord struct {
	Clock float64
	// Gap is the mean seconds between requests, and Latest the time of the last, or zero.
	Gap, Latest float64
	// Total sums every history. Credited and Predicted are each scale's evidence.
	Total, Credited, Predicted [scales]float64
	// Weights are the number of further requests that one request predicts on each scale.
	Weights [scales]float64
}

func newRateModel(spans *timeScales) rateModel {
	m := rateModel{scales: spans}
	for i := range scales {
		m.Weights[i] = 1.0 / float64(scales)
	}
	return m
}

// expNeg approximates exp(-x) for x >= 0 at a fraction of the cost.
func expNeg(x float64) float64 {
	if x > 12 {
		return 0
	}
	y := 1 / (1 + x*(0.25+x*(1.0/32+x/384)))
	return y * y * y * y
}

// record adds a request to a history. It returns the counts as they were just before, and what it added.
func (m *rateModel) record(h *history, now float64) (before [scales]float64, weight float64) {
	const gapWindow = 200
	m.Clock++
	if m.Latest > 0 {
		m.Gap += (max(now-m.Latest, 0) - m.Gap) / min(m.Clock-1, max(gapWindow, m.scales[1]))
	}
	m.Latest, before, weight = now, m.decayedCounts(h), 1
	if h.Clock == 0 {
		weight = firstWeight
	}
	for i, count := range before {
		h.Counts[i] = float32(count + weight)
	}
	h.Clock = m.Clock
	return before, weight
}

// observe records a request, and learns from it.
func (m *rateModel) observe(h *history, now float64) {
	const prior = 2.0
	parts, weight := m.record(h, now)
	sum := 0.0
	for i, timeScale := range m.scales {
		parts[i] *= m.Weights[i] / timeScale
		sum += parts[i]
	}
	for i, timeScale := range m.scales {
		spent := m.Total[i] / timeScale
		m.Predicted[i] = m.Predicted[i]*evidenceDecay + spent
		m.Credited[i] *= evidenceDecay
		if sum > 0 {
			m.Credited[i] += parts[i] / sum
		}
		m.Total[i] += weight - spent
		// A scale longer than the cache's life so far has seen only the start of its
		// effect, so its weight may be far above one.
		m.Weights[i] = (m.Credited[i] + prior/float64(scales)) / (m.Predicted[i] + prior*min(m.Clock/timeScale, 1))
	}
}

// decayedCounts returns a history's counts as of now.
func (m *rateModel) decayedCounts(h *history) (counts [scales]float64) {
	age := max(m.Clock-h.Clock, 0)
	for i, timeScale := range m.scales {
		counts[i] = float64(h.Counts[i]) * expNeg(age/timeScale)
	}
	return counts
}

// secondsPerTick returns how long a tick of the clock now takes.
func (m *rateModel) secondsPerTick() float64 { return max(m.Gap, 1e-7) }

// rate returns the requests per second that a history predicts, averaged over the next seconds.
func (m *rateModel) rate(h *history, seconds float64) float64 {
	sum := 0.0
	for i, count := range m.decayedCounts(h) {
		sum += m.Weights[i] * count / (m.scales[i]*m.secondsPerTick() + 0.7*seconds)
	}
	return sum
}

// retentionScore ranks histories by how much would be lost by forgetting them. The lowest is replaced first.
func (m *rateModel) retentionScore(h *history) float64 {
	count := float64(h.Counts[scales-1])
	return count * count / (m.Clock - h.Clock + m.scales[3])
}

// count returns a history's count on any time scale up to the longest, by interpolating between the stored scales.
func (m *rateModel) count(h *history, timeScale float64) float64 {
	var shorter, below float64
	for i, count := range m.decayedCounts(h) {
		if timeScale < m.scales[i] {
			return below + (count-below)*(timeScale-shorter)/(m.scales[i]-shorter)
		}
		shorter, below = m.scales[i], count
	}
	return below
}
