package sim

import (
	"math"
	"math/rand/v2"
	"sort"
	"time"
)

// Track is a node's whole journey, in straight lines. The first waypoint is at
// time 0, and the node stays at the last.
type Track []Waypoint

// Waypoint is where a node is at some time, in metres.
type Waypoint struct {
	At   time.Duration
	X, Y float64
}

func (w Waypoint) point() point { return point{w.X, w.Y} }

func (k Track) position(at time.Duration) point {
	next := sort.Search(len(k), func(i int) bool { return k[i].At > at })
	a := k[next-1]
	if next == len(k) {
		return a.point()
	}
	b := k[next]
	part := float64(at-a.At) / float64(b.At-a.At)
	return point{a.X + (b.X-a.X)*part, a.Y + (b.Y-a.Y)*part}
}

// Waypoints returns a track of the random waypoint model that lasts at least that long.
func (f Field) Waypoints(r *rand.Rand, d time.Duration) Track {
	return f.track(r, d, func(from point, speed float64) (point, time.Duration) {
		goal := point{f.Side * r.Float64(), f.Side * r.Float64()}
		return goal, max(moveStep, time.Duration(from.distance(goal)/speed*float64(time.Second)))
	})
}

// Walk returns a track of Bassem and Bestavros's random walk: four seconds in
// one direction, a pause, and a turn of up to 20 degrees. Edges reflect it.
func (f Field) Walk(r *rand.Rand, d time.Duration) Track {
	const leg, turn = 4 * time.Second, 20 * math.Pi / 180
	heading := 2 * math.Pi * r.Float64()
	return f.track(r, d, func(from point, speed float64) (point, time.Duration) {
		heading += turn * (2*r.Float64() - 1)
		stride := speed * leg.Seconds()
		if x := from.x + stride*math.Cos(heading); x < 0 || x > f.Side {
			heading = math.Pi - heading
		}
		if y := from.y + stride*math.Sin(heading); y < 0 || y > f.Side {
			heading = -heading
		}
		inside := func(v float64) float64 { return min(max(v, 0), f.Side) }
		return point{inside(from.x + stride*math.Cos(heading)), inside(from.y + stride*math.Sin(heading))}, leg
	})
}

func (f Field) track(r *rand.Rand, d time.Duration, leg func(from point, speed float64) (point, time.Duration)) Track {
	k := Track{{X: f.Side * r.Float64(), Y: f.Side * r.Float64()}}
	for last := k[0]; f.MaxSpeed > 0 && last.At < d; last = k[len(k)-1] {
		goal, takes := leg(last.point(), f.speed(r))
		k = append(k, Waypoint{last.At + takes, goal.x, goal.y})
		if f.Pause > 0 {
			k = append(k, Waypoint{last.At + takes + f.Pause, goal.x, goal.y})
		}
	}
	return k
}
