package port

import (
	"time"

	"meshd/internal/kernel/wifi"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
)

const (
	// idlePoll keeps the neighbours' signal fresh while no packets pass.
	idlePoll = 4 * time.Second
	// pollPause is the least time between two polls, since other nodes' frames can ask for one.
	pollPause = 50 * time.Millisecond
	// A driver that fails is asked ever more rarely, down to slowestPoll. Its refusal may be a passing fault.
	slowestPoll = time.Minute
)

// stations reads a driver's counters for the node. That takes a worker, since the driver may have to ask its firmware.
type stations struct {
	env   *Env
	id    output.InterfaceID
	read  func() ([]wifi.Station, error)
	timer *clock.Timer // nil unless started

	busy  bool
	next  time.Time // no poll begins before
	pause time.Duration
}

func (s *stations) start(env *Env, id output.InterfaceID, read func() ([]wifi.Station, error)) {
	s.env, s.id, s.read, s.timer = env, id, read, env.Clock.After(idlePoll, s.poll)
}

func (s *stations) stop() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}

func (s *stations) poll() {
	if s.timer == nil {
		return
	}
	if s.timer.Set(idlePoll); s.busy || s.env.Clock.Now().Before(s.next) {
		return
	}
	s.busy = true
	s.env.Workers.Offload(func() func() {
		list, err := s.read()
		return func() { s.finish(list, err) }
	})
}

func (s *stations) finish(list []wifi.Station, err error) {
	if s.pause = min(2*max(s.pause, pollPause), slowestPoll); err == nil {
		s.pause = pollPause
	}
	if s.busy, s.next = false, s.env.Clock.Now().Add(s.pause); err != nil || s.timer == nil {
		return
	}
	readings := make([]link.Reading, len(list))
	for i, station := range list {
		readings[i] = link.Reading{
			MAC: station.MAC, Signal: int(station.Signal), Speed: station.Speed, Packets: station.Packets, Failed: station.Failed,
			HasQueue: station.HasQueue, Backlog: int(station.Backlog), Drops: station.Drops,
		}
	}
	s.env.Node.Readings(s.env.Clock.Now(), s.id, readings)
}
