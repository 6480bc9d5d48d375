package guest

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

func TestGuestHostsADaemon(t *testing.T) {
	Run(t, func(t *testing.T) {
		checkConnOutlivesTheWiFiStack(t)

		air := NewAir(t, Mesh, 5)
		air.Chain(t, 0, 1, 2, 3, 4, 0)
		if air.Radios[0].knows(t, air.Radios[2]) {
			t.Error("radios 0 and 2 met without a link")
		}

		radio := air.Radios[3]
		var seen strings.Builder
		cmd := exec.Command("links")
		cmd.Stdout = &seen
		radio.Start(t, cmd)
		must(t, cmd.Wait())
		if want := "lo=;radio0=" + radio.MAC.String() + ";"; seen.String() != want {
			t.Errorf("a program beside the radio sees %q, want %q", &seen, want)
		}

		must(t, radio.NS.Do(func() error {
			return netlink.LinkAdd(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN})
		}))
		must(t, radio.NS.Do(func() error {
			return netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "veth0"}, PeerName: "veth1"})
		}))
		nft, err := nftables.New(nftables.WithNetNSFd(radio.NS.Fd()))
		must(t, err)
		for family, chain := range map[nftables.TableFamily]*nftables.Chain{
			nftables.TableFamilyINet:   {Hooknum: nftables.ChainHookForward},
			nftables.TableFamilyNetdev: {Hooknum: nftables.ChainHookIngress, Device: RadioName},
		} {
			chain.Name, chain.Type, chain.Priority = "drop", nftables.ChainTypeFilter, nftables.ChainPriorityFilter
			chain.Table = nft.AddTable(&nftables.Table{Name: "test", Family: family})
			rule := &nftables.Rule{Table: chain.Table, Chain: nft.AddChain(chain)}
			rule.Exprs = append(rule.Exprs, &expr.Numgen{Register: 1, Modulus: 2}, &expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop})
			nft.AddRule(rule)
		}
		must(t, nft.Flush())
	}, "meshd/internal/lab/guest/testdata/links")
}

func TestFailureInTheGuestComesBack(t *testing.T) {
	if os.Getenv(insideVariable) != "" {
		t.Fatal("failing on purpose")
	}
	var output strings.Builder
	err := Machine{}.boot(t, t.Name(), &output, nil)
	if err == nil || !strings.Contains(err.Error(), "exit status 1") || !strings.Contains(output.String(), "failing on purpose") {
		t.Errorf("got error %v and output:\n%s", err, &output)
	}
}

func TestOnlyAPassIsAPass(t *testing.T) {
	const pass, exit0 = "--- PASS: TestX (0.1s)\r\n", statusMarker + "exit status 0\r\n"
	for serial, want := range map[string]bool{
		pass + exit0:                            true,
		pass:                                    false,
		pass + statusMarker + "exit status 2\n": false,
		"--- SKIP: TestX (0.1s)\n" + exit0:      false,
		"--- PASS: TestXY (0.1s)\n" + exit0:     false,
	} {
		if err := follow(exec.Command("printf", "%s", serial), "TestX", io.Discard); (err == nil) != want {
			t.Errorf("%q: got %v", serial, err)
		}
	}
}

func TestEveryPairHasItsOwnGroup(t *testing.T) {
	var taken uint64
	for a := range maxRadios {
		for b := range a {
			bit := pairBit(a, b)
			if bit == 0 || bit&taken != 0 || bit != pairBit(b, a) {
				t.Errorf("radios %d and %d get group %#x; taken are %#x", a, b, bit, taken)
			}
			taken |= bit
		}
	}
}

// This is here because only this package can load modules.
func checkConnOutlivesTheWiFiStack(t *testing.T) {
	t.Helper()
	conn, err := nl80211.Dial()
	must(t, err)
	defer conn.Close()
	list := func() error {
		_, err := conn.Dump(unix.NL80211_CMD_GET_INTERFACE, nil)
		return err
	}
	unload := func() {
		must(t, unix.DeleteModule("mac80211", 0))
		must(t, unix.DeleteModule("cfg80211", 0))
	}
	load := func() {
		must(t, loadModule("cfg80211", ""))
		must(t, loadModule("mac80211", ""))
	}
	must(t, list())
	unload()
	if err := list(); !errors.Is(err, nl80211.ErrAbsent) {
		t.Errorf("without cfg80211: got %v, want ErrAbsent", err)
	}
	load()
	must(t, list())
	unload()
	load()
	must(t, list())
}
