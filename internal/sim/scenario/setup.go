// Package scenario reads the files that "meshd sim" runs, and the NetJSON
// graphs that they name. It yields valid values, or mistakes with their places.
package scenario

import (
	"slices"
	"time"

	"meshd/internal/proto"
)

// Scenario is a set of cases to compare: each variant at each value of the sweep.
type Scenario struct {
	Name    string // the file's, without directory or extension
	Title   string
	Seeds   []uint64
	Figures []string // for the table and the plots
	Sweep   string   // the key that is swept, if any
	Cases   []Case
	// Notes say what was left out of its maps, or converted.
	Notes []string
}

// NeedsNS3 reports whether any case runs on ns-3.
func (s *Scenario) NeedsNS3() bool {
	return slices.ContainsFunc(s.Cases, func(c Case) bool { return c.Radio.Model == NS3 })
}

// Case is one variant at one value of the sweep.
type Case struct {
	Variant string
	Value   float64
	Setup
}

// Setup is all that a run needs besides a seed.
type Setup struct {
	Duration  time.Duration
	Protocol  Protocol
	Watch     bool // false turns trust off
	Directory bool // false has the nodes exchange no records, and so flood for every route
	Topology  Topology
	Radio     Radio
	Traffic   Traffic
	Attackers Attackers
	Meshd     proto.Settings
}

// Protocol is what routes the traffic.
type Protocol string

// The protocols.
const (
	Meshd Protocol = "meshd"
	AODV  Protocol = "aodv"
	OLSR  Protocol = "olsr"
	VCG   Protocol = "adhoc-vcg"
)

// Topology is a graph, or else a square field.
type Topology struct {
	Graph       *Graph
	Nodes       int
	Side, Range float64 // metres
	Movement    Movement
	Speed       float64 // the greatest, in metres a second
	Pause       time.Duration
	Loss        float64
}

// Movement is how nodes move on a field.
type Movement string

// The movements.
const (
	Waypoint Movement = "waypoint"
	Walk     Movement = "walk"
)

// Model is what simulates the radios.
type Model string

// The models.
const (
	Builtin Model = "builtin"
	NS3     Model = "ns3"
)

// Driver is a Wi-Fi driver that the simulator has a model of.
type Driver string

// The drivers.
const (
	Ideal  Driver = "ideal"
	Pi     Driver = "pi"
	Silent Driver = "none"
	RTW88  Driver = "rtw88"
	MT76   Driver = "mt76"
)

// Radio describes every node's radio.
type Radio struct {
	Model  Model
	Driver Driver
	// Overhear and Status, if false, take that from the driver.
	Overhear bool
	Status   bool // its reports of acknowledgements and signal
	Tries    int
	BitRate  float64 // Mbit/s
}

// Traffic describes the flows, which are all alike.
type Traffic struct {
	Pairs         int      // chosen at random, unless Flows names them
	Flows         [][2]int // source and destination
	Rate          float64
	Size, AckSize int // bytes of UDP payload; no acknowledgements if 0
	Count         int // per flow; 0 for no limit
	// Each flow begins at a random moment within Spread after Start.
	Start, Spread time.Duration
}

// Drain is the time at the end of a run in which nothing new is sent.
const Drain = 2 * time.Second

// Attackers describes the nodes that misbehave.
type Attackers struct {
	Count int // chosen at random, unless Nodes names them
	Nodes []int
	// Black, Gray and Modify are the proportions of the three kinds.
	Black, Gray, Modify float64
	GrayForwards        float64
}

// defaults are the parameters of Li, Jia, Wang and Wang, standing still and without attackers.
func defaults() Setup {
	return Setup{
		Duration: time.Minute, Protocol: Meshd, Watch: true,
		Topology:  Topology{Nodes: 50, Side: 1000, Range: 250, Movement: Waypoint},
		Radio:     Radio{Model: Builtin, Driver: Ideal, Overhear: true, Status: true, Tries: 7, BitRate: 2},
		Traffic:   Traffic{Pairs: 20, Rate: 4, Size: 512, Start: 5 * time.Second, Spread: 5 * time.Second},
		Attackers: Attackers{Black: 0.3, Gray: 0.4, Modify: 0.3, GrayForwards: 0.3},
	}
}
