package guarantee

import (
	"flag"
	"fmt"
	"time"

	"meshd/internal/sim"
)

var late = flag.Duration("late", 2*time.Second, "a packet that takes longer than this counts as lost")

const (
	promised = 0.95
	pageSize = 6000
)

// conversation is one UDP flow, or one client's fetches of a page from one port.
type conversation struct {
	mesh    *mesh
	name    string
	flows   []*sim.Flow
	fetches []*sim.Connection
}

func (m *mesh) converse(name string) *conversation {
	c := &conversation{mesh: m, name: name}
	m.conversations = append(m.conversations, c)
	return c
}

func (m *mesh) udp(from, to int, o sim.FlowOptions) *conversation {
	c := m.converse(fmt.Sprintf("UDP %d to %d port %d, %v/s of %d bytes", from, to, o.Port, o.Rate, o.Size))
	c.flows = append(c.flows, m.Flow(from, to, o))
	return c
}

// browse fetches a page over a new connection at every interval, whether or not the last has finished.
func (m *mesh) browse(from, to int, port uint16, interval time.Duration) {
	c := m.converse(fmt.Sprintf("TCP %d to %d port %d, a page every %v", from, to, port, interval))
	var fetch func()
	fetch = func() {
		page := m.Connect(from, to, sim.ConnectionOptions{Page: pageSize, Port: port})
		c.fetches, c.flows = append(c.fetches, page), append(c.flows, page.Up, page.Down)
		m.After(interval, fetch)
	}
	fetch()
}

func (m *mesh) within(at time.Time, start, end time.Duration) bool {
	age := m.age() - m.Now().Sub(at)
	return start <= age && age < end
}

// delivered returns the share that arrived in time of the packets sent in a period. It is NaN if none was sent.
func (c *conversation) delivered(start, end time.Duration) float64 {
	var sent, arrived float64
	for _, f := range c.flows {
		for _, d := range f.Datagrams {
			if c.mesh.within(d.Sent, start, end) {
				if sent++; !d.Arrived.IsZero() && d.Arrived.Sub(d.Sent) <= *late {
					arrived++
				}
			}
		}
	}
	return arrived / sent
}

// wantDelivery runs on until what was sent in a period has had time to arrive, and checks the promise for it.
func (m *mesh) wantDelivery(start, end time.Duration, conversations ...*conversation) {
	m.t.Helper()
	m.Run(max(0, end+*late-m.age()))
	for _, c := range conversations {
		var begun, loaded float64
		for _, page := range c.fetches {
			if m.within(page.Began, start, end) {
				if begun++; page.Done() {
					loaded++
				}
			}
		}
		if got := c.delivered(start, end); !(got >= promised) {
			m.t.Errorf("%s: %.1f%% arrives from %v to %v", c.name, 100*got, start, end)
		} else if loaded < promised*begun {
			m.t.Errorf("%s: %v of %v pages load from %v to %v", c.name, loaded, begun, start, end)
		}
	}
}

func (c *conversation) summary() string {
	const step = 5 * time.Second
	text := fmt.Sprintf("%-45s %% by %v:", c.name, step)
	for at := time.Duration(0); at+step <= c.mesh.age(); at += step {
		text += fmt.Sprintf(" %3.0f", 100*c.delivered(at, at+step))
	}
	return text + fmt.Sprint("; last arrived by ", c.flows[0].Path())
}
