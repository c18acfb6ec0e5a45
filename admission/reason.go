package admission

// Reason says why a body was not kept, or not read from disk.
type Reason uint8

// The reasons. Their names are stable, and appear in metrics and reports.
const (
	Admitted       Reason = iota // no refusal
	TierOff                      // the tier has no policy or no space
	TooLarge                     // the body is larger than the tier
	Unpopular                    // it is worth less than what it would displace
	FirstUse                     // it has not been asked for often enough
	NoFollower                   // no viewer is behind it
	LongInterval                 // the viewer behind it is too far back
	OnDisk                       // the disk will serve whoever comes next
	LiveEdge                     // it is live, and nobody is further back
	NoStream                     // the disk's bandwidth is all reserved
	WriteBudget                  // writing it would exceed the budget
	ReadBudget                   // reading it would exceed the budget, even after a wait
	DiskFailing                  // the disk is not taking writes
	NotWorthAWrite               // its hits would not repay writing it to the tier
	// Reasons is the number of reasons.
	Reasons
)

// String returns the reason's name.
func (r Reason) String() string {
	return [Reasons]string{
		"admitted", "tier_off", "too_large", "unpopular", "first_use", "no_follower", "long_interval",
		"on_disk", "live_edge", "no_stream", "write_budget", "read_budget", "disk_failing", "not_worth_a_write",
	}[r]
}
