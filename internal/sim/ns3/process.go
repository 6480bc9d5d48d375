// Package ns3 puts a simulated world on ns-3's model of 802.11b. A small C++
// program owns the radios, and takes turns with the world over a pipe, in lines
// of text, so that a run is a function of its seed.
//
// The world sends what it wants transmitted ("send"), and how far the radios
// may go ("run"). They answer with what happened, and the time at which they
// stopped ("now"). A host learns of an event Latency after it, so each side can
// run that far ahead of the other, and one exchange covers all who hear a frame.
// Payloads never cross the pipe: a frame is a number and a size.
package ns3

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"strconv"
	"time"

	"meshd/internal/sim"
)

// Latency is the time from the radio to the daemon.
const Latency = 200 * time.Microsecond

// Config describes the stations.
type Config struct {
	Program string // from Build
	Seed    uint64
	Terrain *sim.Terrain
	BitRate float64 // of unicast frames, in Mbit/s: 1, 2, 5.5 or 11
	Tries   int
	Deaf    bool
}

// event is one line from the radios.
type event struct {
	name                   string
	at                     time.Duration
	station, number, value int
}

// process is a running radio program.
type process struct {
	world   *sim.World
	command *exec.Cmd
	in      *bufio.Writer
	out     *bufio.Scanner
	stderr  bytes.Buffer
	handle  func(event)
	now     time.Duration // the radios'
	totals  map[string]sim.Tally
}

func (p *process) start(ctx context.Context, c Config, protocol string, conducts []sim.Conduct) error {
	p.command = exec.CommandContext(ctx, c.Program)
	p.command.Stderr = &p.stderr
	in, err := p.command.StdinPipe()
	if err != nil {
		return err
	}
	out, err := p.command.StdoutPipe()
	if err != nil {
		return err
	}
	p.in, p.out = bufio.NewWriter(in), bufio.NewScanner(out)
	if err := p.command.Start(); err != nil {
		return fmt.Errorf("starting the ns-3 radio: %w", err)
	}
	t := c.Terrain
	mode := map[float64]string{1: "1", 2: "2", 5.5: "5_5", 11: "11"}[c.BitRate]
	fmt.Fprintln(p.in, c.Seed, t.Nodes, protocol, "DsssRate"+mode+"Mbps", c.Tries, t.Range, t.Loss, int64(Latency))
	for n, track := range t.Tracks {
		for _, w := range track {
			fmt.Fprintln(p.in, "waypoint", n, int64(w.At), w.X, w.Y)
		}
	}
	for _, l := range t.Links {
		fmt.Fprintln(p.in, "link", l.From, l.To, l.Loss)
	}
	for n, conduct := range conducts {
		if !conduct.Honest() {
			fmt.Fprintln(p.in, "conduct", n, conduct.Drop, conduct.Alter)
		}
	}
	fmt.Fprintln(p.in, "start")
	return nil
}

// send queues a packet at a station; to is -1 for a broadcast.
func (p *process) send(from, to, number, size int, overheard bool) {
	flag := 0
	if overheard {
		flag = 1
	}
	fmt.Fprintln(p.in, "send", int64(p.world.Elapsed()), from, to, number, size, flag)
}

// Run lets virtual time pass, for the world and the radios.
func (p *process) Run(d time.Duration) error {
	w := p.world
	for end := w.Elapsed() + d; ; {
		if w.Run(min(p.now+Latency, end) - w.Elapsed()); w.Elapsed() == end {
			return nil
		}
		fmt.Fprintln(p.in, "run", int64(w.NextEvent(end)))
		if p.in.Flush() != nil || !p.listen() {
			return p.failure()
		}
	}
}

// listen takes events until the radios stop, and reports whether they did so in good order.
func (p *process) listen() bool {
	for p.out.Scan() {
		name, v := parse(p.out.Bytes())
		e := event{name, time.Duration(v[0]), int(v[1]), int(v[2]), int(v[3])}
		if name == "now" {
			p.now = e.at
			return true
		}
		p.world.After(e.at+Latency-p.world.Elapsed(), func() { p.handle(e) })
	}
	return false
}

func parse(line []byte) (name string, values [4]int64) {
	word, rest, _ := bytes.Cut(line, []byte(" "))
	for i := 0; i < len(values) && len(rest) > 0; i++ {
		var field []byte
		field, rest, _ = bytes.Cut(rest, []byte(" "))
		values[i], _ = strconv.ParseInt(string(field), 10, 64)
	}
	return string(word), values
}

func (p *process) failure() error {
	return fmt.Errorf("the ns-3 radio stopped at %v: %w\n%.2000s", p.now, p.command.Wait(), &p.stderr)
}

// Close ends the program, and returns how the air was used. It must be called unless Run has failed.
func (p *process) Close() (sim.Usage, error) {
	fmt.Fprintln(p.in, "end")
	if p.in.Flush() != nil {
		return sim.Usage{}, p.failure()
	}
	var usage sim.Usage
	p.totals = map[string]sim.Tally{}
	for p.out.Scan() {
		switch name, v := parse(p.out.Bytes()); name {
		case "airtime":
			usage.Airtime = time.Duration(v[1])
		case "retries":
			usage.Retries = int(v[0])
		default:
			p.totals[name] = sim.Tally{Frames: int(v[0]), Bytes: int(v[1])}
		}
	}
	if err := p.command.Wait(); err != nil {
		return usage, fmt.Errorf("ending the ns-3 radio: %w\n%.2000s", err, &p.stderr)
	}
	return usage, nil
}
