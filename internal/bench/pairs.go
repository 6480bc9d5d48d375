package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"meshd/internal/lab"
)

const (
	// All of a round's questions are sent within askingPeriod. An answer counts if it takes at most answerPatience.
	askingPeriod   = 2 * time.Second
	answerPatience = time.Second
	// aftermath keeps a round equally long for all contenders, however soon their answers come.
	aftermath = 1500 * time.Millisecond

	echoPort = 7
)

func (b *bench) manyPairs(ctx context.Context) error {
	return inTurn(ctx, b.chosen(daemons...), func(c contender) error { return b.manyPairsOf(ctx, c) })
}

// manyPairsOf follows the mobility test of meshnet-lab. Every contender meets the same moves and the same pairs.
func (b *bench) manyPairsOf(ctx context.Context, c contender) error {
	nodes, perRound := sized(b, 50, 12), sized(b, 200, 20)
	random := rand.New(rand.NewPCG(1, 1))
	layouts := wander(random, nodes, sized(b, 4, 1))
	all := everLinked(nodes, layouts)
	m, err := newMesh(lab.Config{Links: all, Deaf: true})
	if err != nil {
		return err
	}
	defer m.Close()
	if err := rearrange(m.Medium, all, layouts[0]); err != nil {
		return err
	}
	if err := c.populate(ctx, m, nil); err != nil {
		return err
	}
	if err := sleep(ctx, sized(b, 30*time.Second, 0)); err != nil {
		return err
	}
	before, err := m.spent()
	if err != nil {
		return err
	}
	var asked, answered int
	for i, next := range layouts[1:] {
		pairs := next.distantPairs(nodes)
		random.Shuffle(len(pairs), func(i, j int) { pairs[i], pairs[j] = pairs[j], pairs[i] })
		pairs = pairs[:min(len(pairs), perRound)]
		if err := errors.Join(rearrange(m.Medium, layouts[i], next), sleep(ctx, sized(b, 15*time.Second, time.Second))); err != nil {
			return err
		}
		end := time.Now().Add(askingPeriod + sized(b, aftermath, 0))
		n, err := m.exchange(ctx, pairs, askingPeriod)
		if err := errors.Join(err, sleep(ctx, time.Until(end))); err != nil {
			return err
		}
		fmt.Fprintf(b.Progress, "  %s: %d of %d\n", c.name, n, len(pairs))
		asked, answered = asked+len(pairs), answered+n
	}
	after, err := m.spent()
	if err != nil {
		return err
	}
	nodeSeconds := float64(nodes) * after.at.Sub(before.at).Seconds()
	b.record("Many pairs: answered within a second", c.name, percent(float64(answered)/float64(asked)))
	b.record("Many pairs: traffic per node", c.name, fmt.Sprintf("%.0f B/s", float64(after.bytes-before.bytes)/nodeSeconds))
	return nil
}

// exchange sends one datagram for each pair, evenly spread over a period, and counts those that are echoed in time.
func (m *mesh) exchange(ctx context.Context, pairs []pair, period time.Duration) (answered int, err error) {
	var workers sync.WaitGroup
	defer workers.Wait()
	for _, node := range m.Nodes() {
		server, err := openUDP(node, echoPort)
		if err != nil {
			return 0, err
		}
		defer server.Close()
		workers.Go(func() { echo(server) })
	}
	clients := make([]*net.UDPConn, len(pairs))
	for i, p := range pairs {
		if clients[i], err = openUDP(m.Node(p.from), 0); err != nil {
			return 0, err
		}
		defer clients[i].Close()
	}
	began, outcomes := time.Now(), make(chan bool, len(pairs))
	for i, p := range pairs {
		if err := sleep(ctx, time.Until(began.Add(period*time.Duration(i)/time.Duration(len(pairs))))); err != nil {
			return 0, err
		}
		workers.Go(func() { outcomes <- ask(clients[i], m.addresses[p.to], i) })
	}
	for range pairs {
		if <-outcomes {
			answered++
		}
	}
	return answered, nil
}

// openUDP returns a socket for both families, since Yggdrasil has only IPv6.
func openUDP(node *lab.Node, port int) (conn *net.UDPConn, err error) {
	err = node.Do(func() error {
		conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: port})
		return err
	})
	return conn, err
}

// echo sends every datagram back, until the socket is closed.
func echo(server *net.UDPConn) {
	var datagram [16]byte
	for {
		n, from, err := server.ReadFromUDPAddrPort(datagram[:])
		if err != nil {
			return
		}
		_, _ = server.WriteToUDPAddrPort(datagram[:n], from) // with no route back, the question goes unanswered
	}
}

// ask reports whether a question was answered in time. A node with no route refuses to send it, which is no answer either.
func ask(client *net.UDPConn, to netip.Addr, number int) bool {
	datagram := binary.BigEndian.AppendUint32(nil, uint32(number))
	err := client.SetDeadline(time.Now().Add(answerPatience))
	if err == nil {
		_, err = client.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(to, echoPort))
	}
	if err == nil {
		_, err = client.Read(datagram)
	}
	return err == nil
}
