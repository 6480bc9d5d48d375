package ledger

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"meshd/internal/wire"
)

const childFile = "MESHD_TEST_BANK_FILE"

func TestMain(m *testing.M) {
	if path := os.Getenv(childFile); path != "" {
		if err := serveOnPipes(path); err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// serveOnPipes is a bank with a datagram on each line. Its clock runs so fast
// that every report is a commit, which is where a kill should land.
func serveOnPipes(path string) error {
	now := time.Unix(1000, 0)
	send := func(_ wire.NodeID, payload []byte) { fmt.Printf("%x\n", payload) }
	l, err := newLedger(now, Config{Path: path, Self: theBank, Serve: true, Send: send})
	if err != nil {
		return err
	}
	l.bank.caps.numbered = smallBank.numbered
	fmt.Println("ready")
	for in := bufio.NewReader(os.Stdin); ; now = now.Add(writePause) {
		var payload []byte
		if _, err := fmt.Fscanf(in, "%x\n", &payload); err != nil {
			return err
		}
		l.receive(now, target, payload)
		l.tick(now)
	}
}

// liveAndDie reports to a child until it is killed, and returns the highest counts it acknowledged.
func liveAndDie(t *testing.T, path string, flows []*flow, answers int) map[consentKey]uint32 {
	self, err := os.Executable()
	must(t, err)
	child := exec.CommandContext(t.Context(), self)
	child.Env, child.Stderr = append(os.Environ(), childFile+"="+path), os.Stderr
	in, err := child.StdinPipe()
	must(t, err)
	pipe, err := child.StdoutPipe()
	must(t, err)
	must(t, child.Start())
	out := bufio.NewReader(pipe)
	_, err = fmt.Fscanf(out, "ready\n")
	must(t, err)

	// Each flow's last count comes again, as after a lost acknowledgement.
	for round := range 8 {
		for _, f := range flows {
			f.delivered = max(1, f.delivered+uint32(min(round, 1)))
			_, err := fmt.Fprintf(in, "%x\n", encode(f.report(f.delivered)))
			must(t, err)
		}
	}
	acknowledged := map[consentKey]uint32{}
	for n := 0; ; n++ {
		if n == answers {
			time.Sleep(rand.N(2 * time.Millisecond)) // the random moment
			must(t, child.Process.Kill())
		}
		var payload []byte
		if _, err := fmt.Fscanf(out, "%x\n", &payload); err != nil {
			_, _ = io.Copy(io.Discard, out)
			same(t, "the child's end", child.Wait().Error(), "signal: killed")
			return acknowledged
		}
		m, err := decode(payload)
		must(t, err)
		if _, own := m.(report); !own { // the golden file has one waiting
			acknowledged[m.(ack).key] = m.(ack).settled
		}
	}
}

func TestKillingTheBankLosesNothingAcknowledged(t *testing.T) {
	m := newMesh(t)
	var flows []*flow
	for id := range wire.ConsentID(4) {
		flows = append(flows, &flow{deal: newDeal(id+1, func(k *wire.Consent) { k.Coins = 1000 })})
	}
	for life := range 60 {
		// The first lives end early, around the making of the file.
		acknowledged := liveAndDie(t, filepath.Join(m.dir, theBank.String()), flows, rand.N(min(life/5, 12)+1))
		bank := m.startBank()
		for i, settled := range audited(m, bank, flows) {
			f := flows[i]
			if f.safe = max(f.safe, acknowledged[keyOf(f.consent)]); settled < f.safe {
				t.Fatalf("after kill %d, %d packets are settled of %d acknowledged", life, settled, f.safe)
			}
			f.delivered = settled
		}
		m.stop()
	}
	if flows[0].safe == 0 {
		t.Error("nothing was ever acknowledged")
	}
}

func TestKillingTheBankWhileItMigratesPaysNothingTwice(t *testing.T) {
	m := newMesh(t)
	path := m.plant(goldenFile(t))
	var all []*flow
	for range 40 { // the first lives add the tables, and later ones forget
		for range 16 {
			all = append(all, &flow{deal: newDeal(serial(1, len(all)), func(k *wire.Consent) { k.Coins = 8 })})
		}
		liveAndDie(t, path, all[len(all)-16:], rand.N(16))
		bank := m.startBank() // with room to spare, so that only the child forgets
		for _, f := range all[len(all)-16:] {
			bank.bank.take(target, f.report(8))
		}
		must(t, bank.close(m.now))
	}
	bank := m.startBank()
	for _, f := range all {
		bank.bank.take(target, f.report(8))
	}
	bank.write(m.now, false)
	same(t, "the version", versionOf(t, bank), storeVersion)
	same(t, "the accounts", m.view(bank).Accounts, paidFor(int64(10*goldenConsents+8*len(all))))
}
