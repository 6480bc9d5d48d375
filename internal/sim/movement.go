package sim

import (
	"math"
	"math/rand/v2"
	"time"
)

// Field is a square on which nodes move by the random waypoint model: each
// heads for a random point at a random speed, pauses there, and goes on.
type Field struct {
	Side     float64 // metres
	Range    float64 // within which two nodes hear each other
	MaxSpeed float64 // metres a second; 0 keeps them still
	Pause    time.Duration
	Loss     float64 // on every link
}

// speed picks a speed for one leg. Speeds near zero would leave ever more nodes crawling.
func (f Field) speed(r *rand.Rand) float64 { return f.MaxSpeed * (0.1 + 0.9*r.Float64()) }

const moveStep = 100 * time.Millisecond

type point struct{ x, y float64 }

func (p point) distance(q point) float64 { return math.Hypot(p.x-q.x, p.y-q.y) }

type walker struct {
	at, goal point
	speed    float64
	resting  time.Duration
}

// Scatter places the nodes on a field, and from then on moves them and keeps their links in step.
func (w *World) Scatter(f Field) {
	somewhere := func() point { return point{f.Side * w.rand.Float64(), f.Side * w.rand.Float64()} }
	walkers := make([]walker, len(w.Hosts))
	for i := range walkers {
		walkers[i].at = somewhere()
		walkers[i].goal = walkers[i].at
	}
	linked := make([]bool, len(walkers)*len(walkers))
	var step func()
	step = func() {
		for a := range walkers {
			for b := range a {
				if near := walkers[a].at.distance(walkers[b].at) <= f.Range; near != linked[a*len(walkers)+b] {
					linked[a*len(walkers)+b] = near
					if w.Cut(a, b); near {
						w.SetLoss(a, b, f.Loss)
					}
				}
			}
		}
		for i := range walkers {
			if walkers[i].move() {
				walkers[i] = walker{walkers[i].at, somewhere(), f.speed(w.rand), f.Pause}
			}
		}
		if f.MaxSpeed > 0 {
			w.After(moveStep, step)
		}
	}
	step()
}

// move takes one step, and reports whether the walker needs a new goal.
func (k *walker) move() bool {
	if k.resting > 0 {
		k.resting -= moveStep
		return false
	}
	left, stride := k.at.distance(k.goal), k.speed*moveStep.Seconds()
	if left <= stride {
		k.at = k.goal
		return true
	}
	k.at = point{k.at.x + (k.goal.x-k.at.x)*stride/left, k.at.y + (k.goal.y-k.at.y)*stride/left}
	return false
}
