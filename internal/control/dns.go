package control

// Outcome is what became of a DNS query.
type Outcome string

// The outcomes. docs/metrics.md explains each.
const (
	Answered        Outcome = "answered"
	AnsweredLocally Outcome = "mdns"
	Forwarded       Outcome = "forwarded"
	Failed          Outcome = "failed"
	Declined        Outcome = "refused"
)

// Outcomes lists every outcome.
var Outcomes = []Outcome{Answered, AnsweredLocally, Forwarded, Failed, Declined}

func (s *Status) resolverLines() []string {
	if !s.Resolver.IsValid() { // a released daemon has none
		return nil
	}
	return []string{s.Resolver.String() + choose(s.Resolved, ", which systemd-resolved asks for the mesh's names", "")}
}
