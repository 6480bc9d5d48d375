package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func neighborsCommand() *cobra.Command {
	return query(&cobra.Command{
		Use:     "neighbors",
		Aliases: []string{"neighbours"},
		Short:   "List the neighbours, and how far each is trusted",
		Long: `List the links to nodes in range.

LINK is the chance that a frame and its answer both arrive. TRUST, from 0 to 1,
is the neighbour's conduct as a relay, which a poor link does not lower. VERDICT
is trustworthy, less-trustworthy, suspect or malicious. OVERHEARING says whether
this node has heard the neighbour forward; if not, it relies on receipts.

Below each is the link's speed, and its delay: the round trip when nothing is
queued. A speed is the driver's or the config's, unless traffic has measured it.
Then comes whether the neighbour is a friend or a foe, its credits (packets
forwarded for it, less those that it forwarded), its reliability factor, and the
least power that reaches it. --json has the whole ids.`,
	}, control.Snapshot.NeighborsText, func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.Neighbors) })
}
