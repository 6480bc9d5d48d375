package ledger

import (
	"errors"
	"os"
	"runtime"
	"syscall"
	"testing"
	"time"

	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

// onSmallDisk gives a mesh a file system of its own, and returns a way to remount it.
// The test's thread stays locked, so that its mount namespace ends with it.
func onSmallDisk(t *testing.T, m *mesh) (remount func(flags uintptr)) {
	runtime.LockOSThread()
	if err := syscall.Unshare(syscall.CLONE_NEWNS); err != nil {
		need.Skip(t, "cannot make a mount namespace: "+err.Error())
	}
	must(t, syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""))
	must(t, syscall.Mount("ledger", m.dir, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { must(t, syscall.Unmount(m.dir, syscall.MNT_DETACH)) })
	return func(flags uintptr) { must(t, syscall.Mount("", m.dir, "", syscall.MS_REMOUNT|flags, "")) }
}

func TestAnUnwritableDiskIsRetried(t *testing.T) {
	for name, c := range map[string]struct {
		fault  syscall.Errno
		before int64 // packets settled while the disk was well
	}{
		"full from the start":      {syscall.ENOSPC, 0},
		"full later":               {syscall.ENOSPC, 5},
		"read-only from the start": {syscall.EROFS, 0},
		"read-only later":          {syscall.EROFS, 5},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t)
			remount := onSmallDisk(t, m)
			bank, node := m.startBank(), m.startTarget()
			if c.before > 0 {
				m.file(bank, target, newDeal(100).report(uint32(c.before)))
			}
			if c.fault == syscall.EROFS {
				bank = m.crash(bank) // a file open for writing would stop the remount
				remount(syscall.MS_RDONLY)
			} else if err := os.WriteFile(m.dir+"/filler", make([]byte, 2<<20), 0o600); !errors.Is(err, c.fault) {
				t.Fatalf("the filler gives %v", err)
			}
			for id := range wire.ConsentID(window) {
				node.reporter.claim(m.now, newDeal(id+1).claim(1))
			}
			m.run(10 * time.Second)
			for _, l := range m.nodes {
				if err := m.view(l).DiskError; !errors.Is(err, c.fault) || l.counters.Events[DiskErrors] < 2 {
					t.Errorf("%s has counted %d errors, the last %v", l.self, l.counters.Events[DiskErrors], err)
				}
			}
			same(t, "acknowledgements", node.counters.Events[ReportsAcknowledged], 0)
			same(t, "the accounts", m.view(bank).Accounts, paidFor(c.before))

			remount(0)
			must(t, os.RemoveAll(m.dir+"/filler"))
			m.delays = cutOff
			m.run(writePause)
			node, m.delays = m.crash(node), perfect
			m.run(lastRetry)
			same(t, "the bank's view", m.view(bank), View{Bank: theBank, Serving: true, Accounts: paidFor(c.before + window)})
			same(t, "reports", m.view(node).Reports, 0)
			m.crash(bank)
		})
	}
}
