package trial

import (
	"slices"

	"meshd/internal/sim"
)

// Figure is something that a run measures.
type Figure struct {
	Name  string
	Label string // with its unit
	Share bool   // from 0 to 1, and shown as a percentage
}

// The share of data packets that arrived whole, and the share that could have.
const (
	Delivery   = "delivery"
	HonestPath = "honest_path"
)

const (
	ackDelivery          = "ack_delivery"
	latency              = "latency_ms"
	medianLatency        = "median_latency_ms"
	optimality           = "path_optimality"
	meanHops             = "hops"
	throughput           = "throughput_kbps"
	packetsSent          = "packets_sent"
	framesPerPacket      = "control_frames_per_packet"
	bytesPerPacket       = "control_bytes_per_packet"
	controlFrames        = "control_frames"
	controlBytes         = "control_bytes"
	discoveryFrames      = "discovery_frames"
	discoveryBytes       = "discovery_bytes"
	honestBlacklisted    = "honest_blacklisted"
	attackersBlacklisted = "attackers_blacklisted"
	retries              = "mac_retries"
	energy               = "energy_j"
	signatureChecks      = "signature_checks"
	loops                = "routing_loops"
	wallTime             = "wall_seconds"
	heap                 = "heap_mb"
)

// Figures lists all figures, in the order that they are shown. docs/simulator.md defines them.
var Figures = []Figure{
	{Delivery, "delivery", true},
	{HonestPath, "honest path", true},
	{ackDelivery, "acknowledged", true},
	{latency, "mean latency, ms", false},
	{medianLatency, "median latency, ms", false},
	{optimality, "path optimality", true},
	{meanHops, "hops", false},
	{throughput, "throughput, kbit/s", false},
	{packetsSent, "packets sent", false},
	{framesPerPacket, "control frames per packet", false},
	{bytesPerPacket, "control bytes per packet", false},
	{controlFrames, "control frames", false},
	{controlBytes, "control bytes", false},
	{discoveryFrames, "discovery frames", false},
	{discoveryBytes, "discovery bytes", false},
	{honestBlacklisted, "honest blacklisted", true},
	{attackersBlacklisted, "attackers blacklisted", true},
	{retries, "MAC retries", false},
	{energy, "transmit energy, J", false},
	{signatureChecks, "signature checks", false},
	{loops, "routing loops", false},
	{wallTime, "wall time, s", false},
	{heap, "heap, MB", false},
}

// FigureNames returns the names of Figures.
func FigureNames() (names []string) {
	for _, f := range Figures {
		names = append(names, f.Name)
	}
	return names
}

// Breakdown names a set of counts whose members vary.
type Breakdown string

// The breakdowns.
const (
	FramesByType Breakdown = "frames_by_type"
	BytesByType  Breakdown = "bytes_by_type"
	Losses       Breakdown = "lost_packets"
	CoreDrops    Breakdown = "core_drops"
	CoreEvents   Breakdown = "core_events"
)

// Breakdowns lists all breakdowns, in the order that they are shown.
var Breakdowns = []Breakdown{FramesByType, BytesByType, Losses, CoreDrops, CoreEvents}

// Result is what one run measured. A figure that has no meaning for it is absent.
type Result struct {
	Seed       uint64
	Figures    map[string]float64
	Breakdowns map[Breakdown]map[string]float64

	sent map[string]sim.Tally // by purpose
}

func (r *Result) ratio(figure string, part, whole float64) {
	if whole > 0 {
		r.Figures[figure] = part / whole
	}
}

func (r *Result) count(b Breakdown, name string, n float64) {
	if n > 0 {
		r.Breakdowns[b][name] += n
	}
}

// transmitPower, in watts, is the legal limit in most places.
const transmitPower = 0.1

func (r *run) measure(usage sim.Usage) Result {
	result := Result{Seed: r.Seed, Breakdowns: map[Breakdown]map[string]float64{}, Figures: map[string]float64{
		retries: float64(usage.Retries), energy: usage.Airtime.Seconds() * transmitPower,
		controlFrames: 0, controlBytes: 0, discoveryFrames: 0, discoveryBytes: 0,
	}}
	for _, b := range Breakdowns {
		result.Breakdowns[b] = map[string]float64{}
	}
	r.protocol.measure(&result)
	for purpose, tally := range result.sent {
		frames, bytes := float64(tally.Frames), float64(tally.Bytes)
		result.count(FramesByType, purpose, frames)
		result.count(BytesByType, purpose, bytes)
		if purpose != "data" && purpose != "arp" {
			result.Figures[controlFrames] += frames
			result.Figures[controlBytes] += bytes
		}
		if slices.Contains([]string{"request", "reply", "fetch", "found"}, purpose) {
			result.Figures[discoveryFrames] += frames
			result.Figures[discoveryBytes] += bytes
		}
	}
	sent := r.measureTraffic(&result)
	result.ratio(framesPerPacket, result.Figures[controlFrames], sent)
	result.ratio(bytesPerPacket, result.Figures[controlBytes], sent)
	return result
}
