package port

import (
	"io"
	"log/slog"
	"testing"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
)

// reader keeps the readings that a port gives the node.
type reader struct {
	Node
	readings []link.Reading
}

func (r *reader) Readings(_ time.Time, _ output.InterfaceID, list []link.Reading) {
	r.readings = append(r.readings, list...)
}

func TestADriverThatRefusesIsAskedAgain(t *testing.T) {
	node, log, mailbox := new(reader), eventlog.New(io.Discard, slog.LevelInfo), worker.NewMailbox(func() {})
	t.Cleanup(func() { _ = log.Close() })
	env := &Env{Node: node, Clock: clock.New(time.Unix(1, 0)), Workers: worker.NewGroup(mailbox, log)}
	var s stations
	polls, err := 0, wifi.ErrRefused
	s.start(env, 1, func() ([]wifi.Station, error) {
		polls++
		return []wifi.Station{{MAC: friend, Signal: -60, Speed: 140, Packets: 9, Failed: 2, HasQueue: true, Backlog: 40, Drops: 3}}, err
	})
	pass := func(period time.Duration) {
		for range period / time.Second {
			env.Clock.Advance(env.Clock.Now().Add(time.Second))
			env.Clock.Fire()
			env.Workers.Wait()
			mailbox.Deliver()
		}
	}
	if pass(10 * time.Minute); polls > 20 || len(node.readings) > 0 {
		t.Errorf("%d polls of a driver that refuses gave %v", polls, node.readings)
	}
	err = nil
	pass(slowestPoll + 3*idlePoll)
	want := link.Reading{MAC: friend, Signal: -60, Speed: 140, Packets: 9, Failed: 2, HasQueue: true, Backlog: 40, Drops: 3}
	if len(node.readings) < 3 || node.readings[0] != want {
		t.Errorf("once it answers again, the node has %+v", node.readings)
	}
}
