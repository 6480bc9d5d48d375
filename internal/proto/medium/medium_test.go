package medium_test

import (
	"testing"

	"meshd/internal/proto/medium"
	pt "meshd/internal/proto/prototest"
)

func TestFifthNeighbourMakesANeighbourhoodDense(t *testing.T) {
	pt.Equal(t, "four on a cable", medium.Of(false, 4, false), medium.Wired)
	pt.Equal(t, "five on a cable", medium.Of(false, 5, false), medium.DenseWired)
	pt.Equal(t, "four on a radio", medium.Of(true, 4, false), medium.Radio)
	pt.Equal(t, "five on a radio", medium.Of(true, 5, false), medium.DenseRadio)
	pt.Equal(t, "five that come and go", medium.Of(true, 5, true), medium.MovingRadio)
	pt.Equal(t, "four that come and go", medium.Of(true, 4, true), medium.Radio)
}

func TestEveryRowCanKeepARouteAlive(t *testing.T) {
	rows := map[string]*medium.Profile{
		"wired": medium.Wired, "dense wired": medium.DenseWired, "radio": medium.Radio, "dense radio": medium.DenseRadio, "moving radio": medium.MovingRadio,
	}
	for name, p := range rows {
		pt.Equal(t, name+" has spares or local repair", p.RefreshSpares || p.LocalRepair, true)
		pt.Equal(t, name+" answers requests", p.MostReplies > 0, true)
		pt.Equal(t, name+" rescues sooner than it improves", 0 < p.Rescue && p.Rescue <= p.ImproveLossy && p.ImproveLossy <= p.ImproveClean, true)
		pt.Equal(t, name+" waits out a delayed acknowledgement", p.LeastRetransmitTimeout == 0 || p.LeastRetransmitTimeout > p.InOrderAckDelay, true)
	}
}

func TestJitterGrowsFasterInADenseNeighbourhood(t *testing.T) {
	pt.Equal(t, "a lone node has some", medium.Jitter(0) > 0, true)
	if sparse, dense := medium.Jitter(4)-medium.Jitter(3), medium.Jitter(5)-medium.Jitter(4); sparse <= 0 || dense <= sparse {
		t.Errorf("the fourth neighbour adds %v and the fifth %v", sparse, dense)
	}
}
