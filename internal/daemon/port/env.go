// Package port runs the mesh on the host's network interfaces. A Port owns one
// interface's socket, policer, taps and Wi-Fi settings, and a Set keeps a Port
// open on each interface that the config names. All of it belongs to the daemon's loop.
package port

import (
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/tap"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// Node is what the ports ask of the protocol core.
type Node interface {
	AddInterface(now time.Time, i link.Interface)
	SetSpeed(now time.Time, id output.InterfaceID, speed wire.Speed, fixed bool)
	RemoveInterface(now time.Time, id output.InterfaceID)
	Receive(now time.Time, from output.Station, payload []byte)
	Observe(now time.Time, on output.InterfaceID, direction proto.Direction, frame wire.Envelope)
	Signal(now time.Time, from output.Station, dBm int)
	Status(now time.Time, on output.InterfaceID, frame wire.Envelope, acknowledged bool)
	Readings(now time.Time, on output.InterfaceID, readings []link.Reading)
	Congested(now time.Time, on output.InterfaceID)
	SetQueue(now time.Time, on output.InterfaceID, q link.Queue)
	CaptureLost(now time.Time)
	Neighbors(now time.Time) []proto.Neighbor
	Actions() *output.Actions
}

// Host is what the ports ask of the network stack.
type Host interface {
	Links(patterns []string) ([]rtnl.Link, error)
	AddPort(ifindex int) error
	RemovePort(ifindex int) error
	QueueDrops(ifindex int) (rtnl.Queue, error)
}

// Survey schedules the daemon's next check of the host, which calls Set.Follow.
type Survey interface {
	tap.Survey
	BackOff()
}

// Env is what the ports work with.
type Env struct {
	Clock   *clock.Clock
	Log     *eventlog.Log
	Poller  tap.Poller
	Workers *worker.Group
	Node    Node
	Host    Host
	WiFi    *wifi.Client
	Taps    *tap.Set
	Survey  Survey
	// JoinMode is the mode that meshd puts its radios in. It is empty if the operator sets them up.
	JoinMode wifi.Mode
	// Apply carries out the node's actions. It may call the Set's Send, Admit and InspectQueues.
	Apply func()
	// ReadTUNs gives the node the packets that wait in the TUNs.
	ReadTUNs func()
}
