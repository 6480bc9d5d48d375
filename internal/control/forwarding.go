package control

// Carrier is who forwards other nodes' plain packets.
type Carrier string

// The carriers.
const (
	ByKernel Carrier = "kernel"
	ByDaemon Carrier = "daemon"
	ByNobody Carrier = "nobody"
)

// Forwarding is what the node has found out about how its host treats one family's plain packets.
type Forwarding struct {
	Family      string  `json:"family"` // "IPv4" or "IPv6"
	By          Carrier `json:"by"`
	OwnByDaemon bool    `json:"own_by_daemon"`    // the node's own packets cannot take the kernel's routes
	Reason      string  `json:"reason,omitempty"` // why the kernel does not do it all
	Fix         string  `json:"fix,omitempty"`    // a command
}

// ByKernelAlone reports whether the daemon need not touch the family's packets.
func (f Forwarding) ByKernelAlone() bool { return f.By == ByKernel && !f.OwnByDaemon }

// Finding says who carries the packets, and why.
func (f Forwarding) Finding() string {
	switch {
	case f.ByKernelAlone():
		return "the kernel forwards " + f.Family
	case f.By == ByKernel:
		return "meshd sends this node's " + f.Family + " packets itself, which is slower: " + f.Reason
	case f.By == ByDaemon:
		return "meshd relays " + f.Family + " packets itself, which is slower: " + f.Reason
	default:
		return "this node cannot relay " + f.Family + " packets: " + f.Reason
	}
}

// Text is the Finding, with its fix.
func (f Forwarding) Text() string {
	return f.Finding() + choose(f.Fix != "", "; to let the kernel forward them, run: "+f.Fix, "")
}
