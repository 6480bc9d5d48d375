package config

import (
	"strings"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/strategies"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const everyStrategyKey = `strategy = "Priced"
min_trust = 0.75
split.interval = 40
bank.serve = true

[reliable]
min_factor = 5
max_next_hops = 0
backup_paths = 7
retransmissions = 1
ack_timeout = "1s"
maintenance = "passive"
initial_factor = 255
resolution = 20
decay = "1h"

[priced]
reserve = 1_000_000_000
energy_cost = 1_000_000
bank = "AB000000000000000000"
power_control = true

[cooperation]
enforce = true
leaf = true
credit_limit = 1000
load_limit = 200
low_battery = 15
friends = ["01000000000000000000", "02000000000000000000"]
authorities = ["cd000000000000000000"]
`

func TestEveryStrategyKeyReachesItsField(t *testing.T) {
	enter(t)
	want := Default()
	want.PowerControl, want.ServeBank, want.LowBattery, want.Node.Leaf = true, true, 15, true
	want.Node.Default = proto.ForwardingPolicy{
		Strategy: strategies.Priced, MinTrust: 0.75, Priced: priced.Params{Reserve: wire.MaxReserve},
		Reliable: reliable.Params{MinFactor: 5, BackupPaths: 7, Retransmissions: 1, AckTimeout: time.Second},
	}
	want.Node.Default.Split.Interval = 40
	want.Node.Trust.Factors = trust.FactorSettings{Maintenance: trust.ByPassive, Initial: 255, Resolution: 20, Decay: time.Hour}
	want.Node.Priced = priced.Settings{EnergyCost: wire.MaxEnergyCost, Bank: wire.NodeID{0xab}}
	want.Node.Cooperation = trust.CommunitySettings{
		Enforce: true, CreditLimit: 1000, LoadLimit: 200, Friends: []wire.NodeID{{1}, {2}}, Authorities: []wire.NodeID{{0xcd}},
	}
	same(t, load(t, file(t, everyStrategyKey)), want)
}

func TestANodeIDThatLooksLikeANumberStaysAnID(t *testing.T) {
	for _, id := range []string{
		"12345678901234567890", "00000000000000000001", "1234e567890123456789", "1234E567890123456789", "0b010101010101010101",
	} {
		n := load(t, Source{Set: []string{
			"priced.bank=" + id, "cooperation.friends=ab000000000000000000," + id, "cooperation.authorities=[" + id + "]",
		}}).Node
		for _, got := range []wire.NodeID{n.Priced.Bank, n.Cooperation.Friends[1], n.Cooperation.Authorities[0]} {
			if got.String() != strings.ToLower(id) {
				t.Errorf("%s gives %s", id, got)
			}
		}
	}
}

func TestCertificates(t *testing.T) {
	enter(t)
	written := func(c wire.Certificate) string {
		text, err := c.MarshalText()
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	issued := identity.NewKey(identity.Seed{1}).Certify(wire.NodeID{7})
	text, want := written(issued), Default()
	want.Node.Cooperation.Certificate = &issued
	same(t, load(t, Source{Set: []string{"cooperation.certificate=" + text}}), want)
	same(t, load(t, file(t, "cooperation.certificate = '''\n"+text[:72]+"\n  "+text[72:]+"\n'''")), want)

	issued.Subject = wire.NodeID{8}
	refused(t, Source{Set: []string{"cooperation.certificate=" + written(issued)}},
		"--set: cooperation.certificate is "+written(issued)[:70]+"...; its signature is wrong; copy it again from what `meshd certify` printed")
}

func TestTermsThatCanBeMet(t *testing.T) {
	for _, set := range [][]string{
		{"strategy=reliable", "reliable.min_factor=10"},
		{"strategy=reliable", "reliable.min_factor=200", "reliable.maintenance=self"},
		{"strategy=reliable", "reliable.min_factor=200", `class=[{mark=1, strategy="reliable", reliable.min_factor=10}]`},
		{"strategy=reliable", `class=[{mark=1, strategy="reliable", reliable.min_factor=200}]`},
		{"strategy=priced", "priced.energy_cost=50", "priced.reserve=50"},
		{"strategy=priced", "priced.energy_cost=50000"},
		{"spread=true", "routing.paths=2"},
	} {
		load(t, Source{Set: set})
	}
}
