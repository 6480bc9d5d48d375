package firewall

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"unsafe"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

var ports = []rtnl.Link{{Index: 7, Name: "wlan0"}}

func expectFixes(t *testing.T, when string, want ...string) {
	t.Helper()
	var c Conn
	defer c.Close()
	drops, err := c.ForwardDropped(ports)
	var got []string
	for _, drop := range drops {
		got = append(got, drop.Fix)
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("%s: advised %q, %v; want %q", when, got, err, want)
	}
}

func TestForwardDroppedReadsADockerLikeRuleset(t *testing.T) {
	rig.Enter(t)
	expectFixes(t, "with no firewall")
	nft, err := nftables.New(nftables.AsLasting())
	rig.Must(t, err)
	defer func() { _ = nft.CloseLasting() }()
	policy := nftables.ChainPolicyDrop
	filter := nft.AddTable(&nftables.Table{Name: "filter", Family: nftables.TableFamilyIPv4})
	user := nft.AddChain(&nftables.Chain{Table: filter, Name: "DOCKER-USER"})
	forward := nft.AddChain(&nftables.Chain{
		Table: filter, Name: "FORWARD", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter, Policy: &policy,
	})
	nft.AddRule(&nftables.Rule{Table: filter, Chain: forward, Exprs: []expr.Any{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictJump, Chain: user.Name}}})
	from := func(op expr.CmpOp, name string, verdict expr.VerdictKind) []expr.Any {
		return []expr.Any{
			&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1}, &expr.Cmp{Op: op, Register: 1, Data: []byte(name)}, &expr.Verdict{Kind: verdict},
		}
	}
	fix := []string{"iptables -I FORWARD -i wlan0 -j ACCEPT"}
	for _, c := range []struct {
		when string
		rule []expr.Any
		want []string
	}{
		{"accepting another interface", from(expr.CmpOpEq, "docker0\x00", expr.VerdictAccept), fix},
		{"accepting all but the port", from(expr.CmpOpNeq, "wlan0\x00", expr.VerdictAccept), fix},
		{"dropping the port", from(expr.CmpOpEq, "wlan0\x00", expr.VerdictDrop), fix},
		{"accepting the port", from(expr.CmpOpEq, "wlan0\x00", expr.VerdictAccept), nil},
		{"accepting wlan*", from(expr.CmpOpEq, "wlan", expr.VerdictAccept), nil},
		{"accepting everything", []expr.Any{&expr.Verdict{Kind: expr.VerdictAccept}}, nil},
	} {
		nft.FlushChain(user)
		nft.AddRule(&nftables.Rule{Table: filter, Chain: user, Exprs: c.rule})
		rig.Must(t, nft.Flush())
		expectFixes(t, c.when, c.want...)
	}
}

func TestForwardDroppedReadsLegacyTables(t *testing.T) {
	rig.Enter(t)
	for i, program := range []string{"iptables", "ip6tables"} {
		l := legacyLayouts[i]
		if l.inUse() {
			t.Fatalf("a new namespace has a %s filter table", program)
		}
		info, entries, err := l.read()
		if err != nil {
			t.Logf("this kernel has no legacy %s: %v", program, err)
			continue
		}
		expectFixes(t, "with the policy ACCEPT")
		policy := entries[binary.NativeEndian.Uint32(info[infoUnderflow+4*unix.NF_INET_FORWARD:]):]
		verdict := policy[l.size+targetHeaderLen:]
		binary.NativeEndian.PutUint32(verdict, 1<<32+verdictDrop)
		replaceLegacy(t, l, info, entries)
		expectFixes(t, "with the policy DROP", fmt.Sprintf("%s-legacy -I FORWARD -i wlan0 -j ACCEPT", program))
		binary.NativeEndian.PutUint32(verdict, 1<<32+verdictAccept)
		replaceLegacy(t, l, info, entries)

		copy(policy[l.interfaces:], "wlan")
		copy(policy[l.interfaces+2*unix.IFNAMSIZ:], "\xff\xff\xff\xff")
		if !l.accepts(entries, "wlan0") || l.accepts(entries, "eth0") {
			t.Errorf("%s: -i wlan+ -j ACCEPT is misread", program)
		}
	}
}

// replaceLegacy writes a table back, as struct ipt_replace.
func replaceLegacy(t *testing.T, l legacyLayout, info, entries []byte) {
	const validHooks, hookEntries, count = 32, 36, 76 // in struct ipt_getinfo
	counters := make([]byte, 16*binary.NativeEndian.Uint32(info[count:]))
	var pin runtime.Pinner
	pin.Pin(&counters[0])
	defer pin.Unpin()
	address := uintptr(unsafe.Pointer(&counters[0]))
	request := slices.Concat(info[:validHooks+4], info[count:], info[hookEntries:count], info[count:count+4],
		unsafe.Slice((*byte)(unsafe.Pointer(&address)), unsafe.Sizeof(address)))
	if runtime.GOARCH == "arm" {
		request = append(request, 0, 0, 0, 0)
	}
	fd, err := unix.Socket(int(l.family), unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	rig.Must(t, err)
	defer unix.Close(fd)
	rig.Must(t, unix.SetsockoptString(fd, l.level, soGetInfo, string(append(request, entries...))))
}
