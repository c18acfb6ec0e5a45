package main

import (
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"mproxy/internal/units"
)

// timed runs a command, and returns its median seconds, its peak memory and its output.
func (b *bench) timed(name string, args ...string) (seconds float64, memory int64, out []byte, err error) {
	// A child's peak starts from this process's, which earlier works may have raised.
	debug.FreeOSMemory()
	if err := os.WriteFile("/proc/self/clear_refs", []byte("5"), 0); err != nil {
		return 0, 0, nil, fmt.Errorf("resetting the peak of memory: %w", err)
	}
	var times []float64
	for range b.rounds {
		cmd, start := exec.CommandContext(b.ctx, name, args...), time.Now()
		if out, err = cmd.Output(); err != nil {
			return 0, 0, nil, fmt.Errorf("%s: %w", name, err)
		}
		times, memory = append(times, time.Since(start).Seconds()), max(memory, cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss<<10)
	}
	return median(times), memory, out, nil
}

func logSpeed(b *bench) error {
	table := newTable("log", "lines", "mawk s", "lru s", "lru ÷ mawk", "memory", "forecast ÷ lru")
	for _, c := range []audienceCase{
		{name: "films", generate: []string{"--audience", "films", "--duration", "9h"}},
		{name: "10,000 viewers of one title", generate: []string{"--audience", "films", "--titles", "1", "--rate", "100000", "--duration", "10m"}},
	} {
		log, err := b.generate(c.name, c.generate...)
		if err != nil {
			return err
		}
		mawk, _, out, err := b.timed("mawk", "{s+=$10} END{print NR, s}", log)
		if err != nil {
			return err
		}
		lru, memory, _, err := b.timed(b.binary, "compare", log, "--policy", "lru", "--disk-size", "4GiB")
		if err != nil {
			return err
		}
		forecast, _, _, err := b.timed(b.binary, "compare", log, "--policy", "forecast+forecast", "--disk-size", "4GiB")
		if err != nil {
			return err
		}
		fmt.Fprintf(table, "%s\t%s\t%.2f\t%.2f\t%.1f\t%s\t%.1f\t\n", c.name, strings.Fields(string(out))[0], mawk, lru, lru/mawk, units.Size(memory), forecast/lru)
	}
	return table.Flush()
}
