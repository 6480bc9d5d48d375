package daemon

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/wire"
)

func TestANewcomerJoinsDuringAFlood(t *testing.T) {
	l := newLine(t, 3)
	newcomer, node, flooder := l.Node(0), l.Node(1), l.Node(2)
	start(t, node, lab.DaemonOptions{})
	stop := make(chan struct{})
	var flood sync.WaitGroup
	flood.Go(func() {
		junk := wire.Envelope{To: wire.Broadcast, Type: wire.EtherMesh, Payload: []byte("junk")}
		for range patience / time.Millisecond {
			select {
			case <-stop:
				return
			case <-time.After(time.Millisecond):
			}
			for range 20 {
				_ = flooder.Radio().Send(junk)
			}
		}
	})
	endFlood := sync.OnceFunc(func() { close(stop); flood.Wait() })
	defer endFlood()
	await(t, node, "junk to be counted, and then kept out", func(s control.Snapshot) bool {
		dropped := s.Counters.Dropped
		read := dropped["malformed"] + dropped["unsupported"]
		return read > 0 && dropped[control.Flood] > read
	})
	start(t, newcomer, lab.DaemonOptions{})
	awaitPing(t, newcomer.Host, node.Numbered())
	endFlood()
	awaitLog(t, node, "a flood has ended")
}

func TestAClosedMeshServesOnlyItsMembers(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: append(lab.Line(3), lab.Link{A: 1, B: 3})})
	first, relay, last, outsider := l.Node(0), l.Node(1), l.Node(2), l.Node(3)
	key := filepath.Join(l.Dir(), "mesh.key")
	must(t, os.WriteFile(key, []byte(strings.Repeat("0123456789abcdef", 4)), 0o600))
	for _, node := range []*lab.Node{first, relay, last} {
		start(t, node, lab.DaemonOptions{Set: []string{"mesh_key_file=" + key}})
	}
	awaitPing(t, first.Host, last.Numbered())
	must(t, outsider.Radio().Send(wire.Envelope{To: relay.MAC(), Type: wire.EtherIPv4, Payload: blankPacket(outsider.Numbered(), last.Numbered())}))
	await(t, relay, "the outsider's packet to be turned away", func(s control.Snapshot) bool {
		return s.Status.Closed && s.Counters.Dropped[control.Outsider] > 0
	})
}

func TestAWeakMeshKeyWorksWithAWarning(t *testing.T) {
	l := newLine(t, 2)
	key := filepath.Join(l.Dir(), "mesh.key")
	must(t, os.WriteFile(key, []byte("correct horse battery staple\n"), 0o600))
	startRest(t, l, "mesh_key_file="+key)
	awaitWarning(t, l.Node(0), "the mesh key is short or looks like words")
	awaitWarning(t, l.Node(0), "head -c 32 /dev/urandom | base64")
	awaitPing(t, l.Node(0).Host, l.Node(1).Numbered())
}

// blankPacket returns an IPv4 packet of an experimental protocol.
func blankPacket(from, to netip.Addr) []byte {
	header := append(append([]byte{0x45, 0, 0, 60, 0, 0, 0, 0, 64, 253, 0, 0}, from.AsSlice()...), to.AsSlice()...)
	sum := 0
	for i := 0; i < len(header); i += 2 {
		sum += int(header[i])<<8 | int(header[i+1])
	}
	sum = ^(sum + sum>>16)
	header[10], header[11] = byte(sum>>8), byte(sum)
	return append(header, make([]byte, 40)...)
}
