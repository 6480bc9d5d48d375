package daemon

import (
	"path/filepath"
	"testing"

	"meshd/internal/wire"
)

func newLazyLedger(t *testing.T, path string) *lazyLedger {
	l := newFakeLoop(t)
	lazy := &lazyLedger{clock: l.clock, log: l.log, warnings: l.warnings, mailbox: l.mailbox, workers: l.workers, path: path, self: wire.NodeID{1}}
	t.Cleanup(func() {
		l.mailbox.Close()
		l.workers.Wait()
		must(t, lazy.close())
	})
	return lazy
}

func TestTheLedgerOpensWhenItIsFirstNeeded(t *testing.T) {
	l := newLazyLedger(t, filepath.Join(t.TempDir(), ledgerFile))
	if must(t, l.start(bankRole{})); l.service != nil {
		t.Error("a node with no bank opened a ledger")
	}
	if l.reconfigure(bankRole{serve: true}); l.service == nil {
		t.Errorf("a bank has no ledger: %v", l.err)
	}
}

func TestOnlyABankCannotStartWithoutItsLedger(t *testing.T) {
	unusable := t.TempDir() // a directory is in the file's place
	if err := newLazyLedger(t, unusable).start(bankRole{serve: true}); err == nil {
		t.Error("a bank started")
	}
	client := newLazyLedger(t, unusable)
	must(t, client.start(bankRole{bank: wire.NodeID{2}}))
	view, err := client.viewer()(t.Context())
	if must(t, err); view.DiskError == nil || !mentions(client.warnings.all(), "routes without a ledger") {
		t.Errorf("the view is %+v, and the warnings are %q", view, client.warnings.all())
	}
}
