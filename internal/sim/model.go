package sim

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"mproxy/admission"
	"mproxy/internal/policies"
	"mproxy/segments"
)

// The units of Almeida's model. Only ratios matter (section 3.2), so these are
// chosen to resolve the smallest intervals without too many requests.
const (
	segmentSeconds = 15
	uniformMinutes = 30
	mpeg1Rate      = 1.5e6 / 8
	// batches is the number of periods whose means give the confidence interval,
	// and studentT the 97.5% point for one degree of freedom fewer.
	batches, studentT = 20, 2.093
)

// Model is the workload and the cache of Almeida, Eager and Vernon, Table 4.
type Model struct {
	Files int     `json:"files"` // n; in each class if Mixed
	Theta float64 `json:"theta"`
	// Rate is N, the requests that arrive while one file plays.
	Rate float64 `json:"rate"`
	// Cache and Memory are C and M, as fractions of all the files' bytes.
	Cache  float64 `json:"cache"`
	Memory float64 `json:"memory"`
	// Bandwidth is B, as a fraction of what delivering LFU's files takes. Zero is no limit.
	Bandwidth float64 `json:"bandwidth"`
	// Pareto makes the times between arrivals heavy-tailed, with shape 1.5.
	Pareto bool `json:"pareto"`
	// Mixed selects section 4's classes: 5, 30 and 100 minutes, at two bit rates.
	Mixed bool `json:"mixed"`
	// Arrivals is the number of viewers counted, after the warm-up.
	Arrivals int    `json:"arrivals"`
	Seed     uint64 `json:"seed"`
	// Estimated makes policies estimate frequencies, where the paper gives them the true ones.
	Estimated bool `json:"estimated"`
}

// ModelResult is a Result with the paper's measures.
type ModelResult struct {
	Result
	Model Model `json:"model"`
	// Margin is the half-width of the byte hit ratio's 95% confidence interval.
	Margin float64 `json:"byte_hit_ratio_margin"`
	// These are means, as fractions of the disk's space and bandwidth.
	SpaceUse    float64 `json:"space_use"`
	ReadUse     float64 `json:"read_bandwidth_use"`
	WriteUse    float64 `json:"write_bandwidth_use"`
	ReservedUse float64 `json:"allocated_bandwidth"`
	// CachedShare is the mean fraction of each file on disk, the most popular first.
	CachedShare []float64 `json:"cached_share"`
}

// Video is a file of equal segments in a synthetic workload.
type Video struct {
	ID       segments.ID
	Length   int   // segments
	Size     int64 // bytes in each
	Duration time.Duration
	// Share is the probability that a viewer chooses it.
	Share float64
}

// Fill sets e to a viewer's request for one of the video's segments.
func (v *Video) Fill(e *Event, now float64, viewer segments.ID, position int) {
	e.Now, e.ID, e.Size, e.Sent, e.Viewer = now, v.ID.With(segments.ID(position+1)), v.Size, v.Size, viewer
	p := &e.Place
	p.Kind, p.Title, p.File, p.Position, p.Step = segments.Media, v.ID, v.ID, int64(position), 1
	p.Duration, p.Count, p.End = v.Duration, v.Length, position == v.Length-1
}

func (v *Video) bytes() float64 { return float64(v.Length) * float64(v.Size) }

// Zipf returns the probabilities C/i^(1-θ) of n files.
func Zipf(n int, theta float64) []float64 {
	shares, total := make([]float64, n), 0.0
	for i := range shares {
		shares[i] = math.Pow(float64(i+1), theta-1)
		total += shares[i]
	}
	for i := range shares {
		shares[i] /= total
	}
	return shares
}

// Chooser returns a function that maps a uniform number in [0, 1) to an index, by weight.
func Chooser(weights []float64) func(u float64) int {
	cumulative, total := make([]float64, len(weights)), 0.0
	for i, w := range weights {
		total += w
		cumulative[i] = total
	}
	return func(u float64) int {
		i, _ := slices.BinarySearch(cumulative, u*total)
		return min(i, len(weights)-1)
	}
}

// videos returns the model's files, the most popular first.
func (m Model) videos() []Video {
	type class struct{ minutes, share float64 }
	classes := []class{{uniformMinutes, 1}}
	if m.Mixed {
		classes = []class{{5, 0.6}, {30, 0.3}, {100, 0.1}}
	}
	random := rand.New(rand.NewPCG(m.Seed, 0))
	var videos []Video
	for _, c := range classes {
		for _, share := range Zipf(m.Files, m.Theta) {
			v := Video{Length: int(c.minutes * 60 / segmentSeconds), Size: mpeg1Rate * segmentSeconds, Duration: segmentSeconds * time.Second, Share: c.share * share}
			if m.Mixed && random.IntN(2) == 0 {
				v.Size *= 3
			}
			videos = append(videos, v)
		}
	}
	slices.SortStableFunc(videos, func(a, b Video) int { return cmp.Compare(b.Share, a.Share) })
	for i := range videos {
		videos[i].ID = segments.ID(i + 1)
	}
	return videos
}

// Sequential is a workload of viewers who each play one video from start to end.
// The videos' segments must all last equally long. Viewers arrive until the given time.
func Sequential(videos []Video, seed uint64, until float64, gap func(*rand.Rand) float64) Workload {
	type playback struct {
		due      float64
		viewer   segments.ID
		video    *Video
		position int
	}
	shares := make([]float64, len(videos))
	for i, v := range videos {
		shares[i] = v.Share
	}
	choose, period := Chooser(shares), videos[0].Duration.Seconds()
	return func(yield func(*Event) bool) {
		random := rand.New(rand.NewPCG(seed, 1))
		var e Event
		var queue []playback // by due time, since everyone waits one period
		for arrival, viewers := 1+gap(random), segments.ID(0); ; {
			var p playback
			if len(queue) > 0 && queue[0].due <= arrival {
				p, queue = queue[0], queue[1:]
			} else {
				viewers++
				p = playback{arrival, viewers, &videos[choose(random.Float64())], 0}
				arrival += gap(random)
			}
			if p.video.Fill(&e, p.due, p.viewer, p.position); p.due > until || !yield(&e) {
				return
			}
			if p.position++; p.position < p.video.Length {
				p.due += period
				queue = append(queue, p)
			}
		}
	}
}

// Poisson returns exponential gaps with the given mean.
func Poisson(mean float64) func(*rand.Rand) float64 {
	return func(r *rand.Rand) float64 { return mean * r.ExpFloat64() }
}

func pareto(mean float64) func(*rand.Rand) float64 {
	const shape = 1.5
	return func(r *rand.Rand) float64 { return mean * (shape - 1) / shape / math.Pow(1-r.Float64(), 1/shape) }
}

// Run simulates one policy. The setup's sizes and budget come from the model.
func (m Model) Run(ctx context.Context, s Setup) (ModelResult, error) {
	videos := m.videos()
	var total, meanSeconds, longest float64
	for _, v := range videos {
		total += v.bytes()
		meanSeconds += v.Share * float64(v.Length) * segmentSeconds
		longest = max(longest, float64(v.Length)*segmentSeconds)
	}
	perSecond := m.Rate / meanSeconds
	// Equation 1: the demand for the files that LFU would hold.
	demand, room := 0.0, m.Cache*total*(1+1e-9)
	for _, v := range videos {
		if room -= v.bytes(); room < 0 && demand > 0 {
			break
		}
		demand += perSecond * v.Share * v.bytes()
	}
	cfg := &s.Config
	cfg.DiskSize, cfg.Bandwidth, cfg.StrictStreams = int64(math.Round(m.Cache*total)), m.Bandwidth*demand, true
	if policies.HasMemory(s.Policy) {
		cfg.MemorySize = int64(math.Round(m.Memory * total))
	}
	if !m.Estimated {
		cfg.TrueFrequency = func(id segments.ID) float64 { return perSecond * videos[id-1].Share }
	}
	gap := Poisson(1 / perSecond)
	if m.Pareto {
		gap = pareto(1 / perSecond)
	}
	// The warm-up lets the least popular file that fits be asked for about ten times.
	rarest := videos[min(int(m.Cache*float64(len(videos))), len(videos)-1)].Share
	window := Window{From: 3*longest + min(10/rarest, float64(m.Arrivals))/perSecond + 5*meanSeconds, Periods: batches}
	window.To = window.From + float64(m.Arrivals)/perSecond
	c, workload, err := s.Start(Sequential(videos, m.Seed, window.To, gap), window)
	if err != nil {
		return ModelResult{}, err
	}
	r := ModelResult{Model: m, CachedShare: make([]float64, len(videos))}
	const samples = 200
	taken, every := 0, (window.To-window.From)/samples
	for e := range Until(ctx, workload) {
		for c.Play(e); taken < samples && e.Now >= window.From+float64(taken)*every; taken++ {
			r.sample(c, videos, 1.0/samples)
		}
	}
	r.Result = c.Result()
	r.Margin = margin(r.Periods)
	if capacity := cfg.Bandwidth * (window.To - window.From); capacity > 0 {
		r.ReadUse, r.WriteUse = float64(r.DiskReadBytes)/capacity, float64(r.DiskWrittenBytes)/capacity
	}
	return r, ctx.Err()
}

func (r *ModelResult) sample(c *Cache, videos []Video, weight float64) {
	stats := c.Stats()
	r.SpaceUse += weight * float64(stats.Disk.Used) / float64(max(stats.Disk.Size, 1))
	if stats.Bandwidth > 0 {
		r.ReservedUse += weight * stats.Reserved / stats.Bandwidth
	}
	for i, v := range videos {
		r.CachedShare[i] += weight * float64(c.Held(admission.Disk, v.ID)) / float64(v.Length)
	}
}

// margin is the half-width of a 95% confidence interval, by the method of batch means.
func margin(periods []Period) float64 {
	var sum, squares float64
	for _, p := range periods {
		sum += p.ByteHitRatio()
		squares += p.ByteHitRatio() * p.ByteHitRatio()
	}
	n := float64(len(periods))
	return studentT * math.Sqrt(max(squares-sum*sum/n, 0)/(n-1)/n)
}
