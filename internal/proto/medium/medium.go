// Package medium is the table of everything that the protocol does differently
// on each kind of link. No other package asks whether a link is a radio, or
// counts neighbours to choose a behaviour: it reads a named value from here.
package medium

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

// Ration is how much may be sent.
type Ration struct{ Packets, Bytes clock.Rate }

// Profile is one row of the table. It is shared, and must not be changed.
type Profile struct {
	// Links.

	// LinkRetries says that the link layer repeats and acknowledges unicast
	// frames itself, so that meshd need neither repeat messages nor survey the link.
	LinkRetries bool
	// The wait for a neighbour's acknowledgement follows the round trip, between these two.
	LeastAckTimeout, LongestAckTimeout time.Duration
	// DelaySamples is how many round trips must be timed before the shortest is taken for the link's delay.
	DelaySamples int
	// LossyHello is the slowest that hellos get while a young link is lossy.
	LossyHello time.Duration
	// SilentPackets is how many packets a neighbour may be sent without a word from its daemon, before it is probed.
	SilentPackets int
	// ProbeTries is how many probes must go unanswered for a link to stall, if the link layer retries.
	ProbeTries int
	// ProbePause, if set, spaces out the probes that a slow flow causes. The link then
	// waits for the driver's counters, or to hear the neighbour, where a probe would tell sooner.
	ProbePause time.Duration
	// LeastLoss is the share of packets that even a good path is expected to lose, to collisions.
	LeastLoss float64

	// Fleeting says that a neighbour which misses a hello has probably left. Nothing new is then
	// planned round it, and when it stays silent it is dropped with no time to recover.
	Fleeting bool
	// Abridge makes control messages cite the directory. That saves airtime, but a capture can no longer be read by itself.
	Abridge bool

	// Floods.

	// SuppressFloods lets a node keep a request to itself if its neighbours have probably had it.
	SuppressFloods bool
	// A copy of a request waits WaitPerCost for each unit that its last hop cost
	// beyond a clean one, up to LongestWait, so that the best copy tends to go first.
	WaitPerCost, LongestWait time.Duration
	// RelayMargin is by how much a later copy must beat an earlier one to be passed on too.
	RelayMargin wire.Cost
	// RelayMoreTrusted passes on a later copy that is more trusted, even if it is no shorter.
	RelayMoreTrusted bool
	// MostReplies is how many copies of a request its target answers, unless the config says fewer.
	MostReplies int
	// ForkReplies lets a relay send a reply back along a second path, to give the source a spare.
	ForkReplies bool
	// YieldFloods puts off a flood for a better path while any other has just passed.
	YieldFloods bool
	// RoundPause is the least time after one of the directory's rounds before a lost neighbour causes another.
	RoundPause time.Duration
	// SettleLinks is how long a node's links must stand still before it lists them for the map.
	SettleLinks time.Duration

	// Multicast.

	// Multicast is what one origin may send. A burst of it holds the largest UDP datagram.
	Multicast Ration
	// MulticastJitter is the longest that a relay holds a packet, so that it does not collide with its siblings.
	MulticastJitter time.Duration

	// Routes.

	// LocalRepair replaces a broken or distrusted path by one guessed from hellos, before anything is flooded.
	LocalRepair bool
	// Its fetches are ever further apart. They start from FirstEscape while the route is shunned, and from FirstShortcut while it works.
	FirstEscape, FirstShortcut time.Duration
	// RefreshSpares keeps the spare paths of plain traffic checked. Where it is off, local repair takes less airtime.
	RefreshSpares bool
	// WeighLoad takes routes round relays that other traffic fills. Where neighbours share a channel, the way round is seldom any emptier.
	WeighLoad bool
	// ProbationPenalty is what a relay costs extra while it is a stranger.
	ProbationPenalty wire.Cost
	// A source floods again Rescue after it finds that its best path is distrusted. In case a better
	// path has appeared, it floods after ImproveLossy or ImproveClean, by the path that it has.
	Rescue, ImproveLossy, ImproveClean time.Duration

	// Trust.

	// Mobile says that neighbours come and go all the time. Hellos then carry ratings, which spare each
	// new pair of neighbours learning by lost packets, and a change of friends alone is not urgent news.
	Mobile bool
	// Plenty is the number of neighbours above which a node is in no hurry to try an offender again.
	Plenty int
	// LateAnswers says that receipts and hop reports are often lost or late through nobody's fault.
	LateAnswers bool
	// HopPatience is how long a probe may take over each hop.
	HopPatience time.Duration
	// CalmAudit is how often the source of a slow flow asks for a receipt.
	CalmAudit time.Duration
	// QueryTries is how many queries in a row must go unanswered for a path to have failed.
	QueryTries int
	// SparseReceipts asks for receipts less often, since airtime is dear and each relay watches the next.
	SparseReceipts bool
	// SparsestReceipts asks about plain packets, which relays reroute by themselves, as rarely as if the next hop could be overheard.
	SparsestReceipts bool
	// PatchyOverhearing says that many forwards go unheard, so that an inquiry is the quicker way to know.
	PatchyOverhearing bool
	// LeaveUntried leaves a relay on suspicion if it has yet to be seen to
	// forward. That is cheaper than losing the packets that would convict it.
	LeaveUntried bool
	// BlameRelays rates a neighbour down while packets vanish right after it, though it earns no verdict.
	// Its next hop keeps changing, so to avoid only the blamed link would be to try it again and again.
	BlameRelays bool

	// End-to-end acknowledgements.

	// InOrderAckDelay is how long the acknowledgement of packets that came in order may be held back.
	InOrderAckDelay time.Duration
	// LeastRetransmitTimeout is the shortest wait before a packet is sent again.
	LeastRetransmitTimeout time.Duration
	// ShareRoutes sends acknowledged packets along the route of plain ones, which relays keep in repair. A path of their own would cost a flood at each break.
	ShareRoutes bool
	// SparseAcks is for media on which loss is mostly congestion, which acknowledgements and retransmissions would feed.
	// A steady flow is acknowledged only every few seconds, and its source backs off when packets are lost.
	SparseAcks bool
}

// The rows. Each starts from the one that it is most like.
var (
	// Wired is Ethernet, and any other link that does not repeat a lost frame.
	Wired = &Profile{
		LeastAckTimeout: 25 * time.Millisecond, LongestAckTimeout: 5 * time.Second, DelaySamples: 3,
		LossyHello: time.Second, SilentPackets: 8,
		WaitPerCost: time.Millisecond, LongestWait: 120 * time.Millisecond, RelayMargin: wire.OneHop / 2,
		RelayMoreTrusted: true, MostReplies: wire.MaxNeighbors, ForkReplies: true,
		RoundPause: 20 * time.Second, SettleLinks: 4 * time.Second,
		RefreshSpares: true, WeighLoad: true, ProbationPenalty: 3 * wire.OneHop / 2,
		Rescue: time.Second, ImproveLossy: 3 * time.Second, ImproveClean: 20 * time.Second,
		Plenty: 8, HopPatience: 60 * time.Millisecond, CalmAudit: 1250 * time.Millisecond, QueryTries: 2,
		InOrderAckDelay: 4 * time.Millisecond,
		Multicast:       Ration{Packets: clock.Rate{PerSecond: 400, Burst: 200}, Bytes: clock.Rate{PerSecond: 500_000, Burst: 250_000}},
	}

	// DenseWired is a switch with many nodes on it.
	DenseWired = Wired.with(func(p *Profile) { p.SuppressFloods = true })

	// Radio is a link layer that retries. Airtime is shared, and nodes move.
	Radio = Wired.with(func(p *Profile) {
		p.LinkRetries, p.LeastAckTimeout, p.LossyHello, p.LeastLoss = true, 100*time.Millisecond, 2*time.Second, 0.03
		p.ProbeTries, p.DelaySamples = 5, 16
		p.LocalRepair, p.WeighLoad, p.ProbationPenalty = true, false, wire.OneHop/2
		p.FirstEscape, p.FirstShortcut = 300*time.Millisecond, 2*time.Second
		p.Rescue, p.ImproveLossy = 2*time.Second, 20*time.Second
		p.Mobile, p.Plenty, p.LateAnswers, p.PatchyOverhearing = true, sparse, true, true
		p.CalmAudit, p.QueryTries = 2*time.Second, 3
		p.LeastRetransmitTimeout, p.SparseAcks = 200*time.Millisecond, true
		p.Multicast = Ration{Packets: clock.Rate{PerSecond: 50, Burst: 100}, Bytes: clock.Rate{PerSecond: 25_000, Burst: 75_000}}
		p.MulticastJitter = 4 * time.Millisecond
	})

	// DenseRadio is a radio in a dense neighbourhood: airtime is scarce, and ways round are not.
	DenseRadio = Radio.with(func(p *Profile) {
		p.SilentPackets, p.Abridge = 32, true
		p.SuppressFloods, p.WaitPerCost, p.LongestWait = true, 4*time.Millisecond, 200*time.Millisecond
		p.RelayMargin, p.RelayMoreTrusted, p.MostReplies, p.ForkReplies = 6*wire.OneHop, false, 2, false
		p.RefreshSpares, p.ImproveLossy, p.ImproveClean = false, time.Minute, time.Minute
		p.HopPatience, p.SparseReceipts, p.LeaveUntried = 180*time.Millisecond, true, true
		p.InOrderAckDelay, p.LeastRetransmitTimeout = 300*time.Millisecond, 700*time.Millisecond
	})

	// MovingRadio is a DenseRadio whose neighbours come and go. Repairs alone bring such a channel close to
	// collapse, and each further control frame loses more packets to collisions than it saves.
	MovingRadio = DenseRadio.with(func(p *Profile) {
		p.LeastAckTimeout, p.LongestAckTimeout = 400*time.Millisecond, 500*time.Millisecond
		p.ProbeTries, p.ProbePause, p.Fleeting = 3, 2*time.Second, true
		p.YieldFloods, p.FirstEscape, p.FirstShortcut = true, 900*time.Millisecond, 6*time.Second
		p.SparsestReceipts, p.BlameRelays = true, true
		p.ShareRoutes = true
		p.RoundPause, p.SettleLinks = 4*time.Minute, 30*time.Second
	})
)

func (p Profile) with(change func(*Profile)) *Profile {
	change(&p)
	return &p
}

// sparse is the most neighbours that do not make a dense neighbourhood.
const sparse = 4

// Of returns the row for a radio or a cable with that many neighbours on it, which have lately changed or not.
func Of(radio bool, neighbors int, changing bool) *Profile {
	switch dense := neighbors > sparse; {
	case radio && dense && changing:
		return MovingRadio
	case radio && dense:
		return DenseRadio
	case radio:
		return Radio
	case dense:
		return DenseWired
	}
	return Wired
}

// Jitter returns the time over which that many neighbours spread their broadcasts, so that they do not collide.
func Jitter(neighbors int) time.Duration {
	return time.Duration(1+neighbors+5*max(0, neighbors-sparse)) * time.Millisecond
}
