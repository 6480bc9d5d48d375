package byzantine

import (
	"meshd/internal/identity"
	"meshd/internal/wire"
)

// forHopReport must be the purpose under which package witness tags hop reports.
const forHopReport identity.Purpose = "meshd testimony"

// lossyCost is that of a link so poor that it would explain almost any loss.
const lossyCost = 8 * wire.OneHop

// passEvidence gives a message its fate, and reports whether it is to be sent now.
func (r *Relay) passEvidence(to *neighbor, m wire.Message) bool {
	fate := r.Plan.Evidence
	if fate == "" || !r.Plan.Kinds.include(m) {
		return true
	}
	if fate != Withheld {
		r.world.After(r.Plan.Lag, func() { r.say(to, m) })
	}
	return fate == Replayed
}

func (k Kinds) include(m wire.Message) bool {
	var kind Kinds
	switch m := m.(type) {
	case *wire.Query:
		kind = Queries
	case *wire.Receipt:
		// A relay cannot know how many packets were asked about, but it can see a gap.
		if gap := m.Seen == 0 || m.Seen&(m.Seen+1) != 0; gap && k == BadReceipts {
			return true
		}
		kind = Receipts
	case *wire.Inquiry:
		kind = Inquiries
	case *wire.Report:
		kind = Reports
	default:
		return false
	}
	return k == kind || k == AllEvidence
}

// falsify puts the plan's lie into the relay's own hop report, and tags that anew.
func (r *Relay) falsify(report *wire.Report) {
	inquiry := r.inquiries[report.Token]
	if r.Plan.Testimony == "" || inquiry == nil || len(report.Chain) == 0 {
		return
	}
	secret, err := r.keys.Shared(inquiry.Asker)
	if err != nil {
		return
	}
	own := &report.Chain[0]
	switch r.Plan.Testimony {
	case SawAll:
		own.Seen, own.Level, own.Count = 1<<len(inquiry.Digests)-1, 0, max(own.Count, uint32(len(inquiry.Digests)))
	case SawNone:
		own.Seen, own.Level, own.Count = 0, 0, 0
	case Blind:
		own.Seen, own.Level = 0, wire.Blind
	case Unsure:
		own.Unsure = true
	case Congested:
		own.Congested = true
	case Turned:
		own.Turned = true
	case LossyLink:
		own.Onward = uint8(lossyCost)
	case SilentNext:
		report.Chain, report.Silent = report.Chain[:1], r.madeUp()
	}
	own.Tag = secret.Derive(forHopReport, inquiry.Asker[:]).Tagger().Tag(identity.Hash(report.Covered(inquiry.Question, 0)))
}
