package firewall

import (
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"meshd/internal/kernel/rtnl"
)

// A packet must be accepted by every table, so a gateway's own cannot overrule
// ufw, firewalld or Docker. This file finds the rule of theirs that is in the way.

const probesCounter = "probes"

// QueryPort is the source port of a probe's query. The resolver's replies have the same source address.
const QueryPort = 47702

// Probe is a packet that the caller writes to the TUN: a TCP request between one of a Gateway's Probes, or a UDP
// query from there to this host. If it passes the other tables, the gateway's counts and drops it, so it never leaves the host.
type Probe struct {
	Pair
	Query   bool
	DNSPort uint16 // where this host takes other nodes' queries
	Send    func()
}

func (g *Gateway) catchRequests() (rules []rule) {
	for _, ends := range g.Probes {
		rules = append(rules, all(arriving(g.Tun), matchPair(ends), count(probesCounter), discard))
	}
	return rules
}

func (g *Gateway) catchQueries() (rules []rule) {
	for _, ends := range g.Probes {
		rules = append(rules, all(arriving(g.Tun), from(host(ends.Src)), fromUDPPort(QueryPort), count(probesCounter), discard))
	}
	return rules
}

// dropProbeErrors keeps a firewall's rejection of a probe from setting off a search for its source.
func (g *Gateway) dropProbeErrors() (rules []rule) {
	for _, ends := range g.Probes {
		rules = append(rules, all(to(host(ends.Src)), ctHas(expr.CtKeySTATE, expr.CtStateBitRELATED), discard))
	}
	return rules
}

// Obstacle sends a probe, and reports whether it was lost. If so, it returns what dropped
// it, which has no Table if that is not known. Without a gateway's table it sends nothing.
func (c *Conn) Obstacle(p Probe) (culprit Drop, lost bool, err error) {
	if c.gateway == nil || !c.intact(gatewayTable, c.gatewayInstalled) {
		return Drop{}, false, nil
	}
	before, err := c.probesCaught()
	if err != nil {
		return Drop{}, false, err
	}
	p.Send()
	if after, err := c.probesCaught(); err != nil || after > before {
		return Drop{}, false, err
	}
	tun, family := c.gateway.Tun, rtnl.FamilyOf(p.Src)
	drops, err := c.trace([]Pair{p.Pair}, func(keyword string, d Drop) string { return admission(keyword, d, tun, p) }, p.Send)
	// In the gateway's own table, the first probe was only late. firewalld has the other only while it reloads.
	if slices.ContainsFunc(drops, func(d Drop) bool { return d.Table == gatewayTable.Name || d.Table == "firewalld_policy_drop" }) {
		return Drop{}, false, err
	}
	if len(drops) > 0 {
		return drops[0], true, err
	}
	for _, d := range legacyDrops([]rtnl.Link{{Name: tun}}) {
		if d.Family == family && !p.Query {
			d.Fix = iptablesAdmission(iptables(family)+"-legacy", tun, p)
			return d, true, err
		}
	}
	return Drop{Family: family}, true, err
}

func (c *Conn) probesCaught() (uint64, error) {
	object, err := c.nft.GetObject(&nftables.CounterObj{Table: gatewayTable, Name: probesCounter})
	if counter, ok := object.(*nftables.CounterObj); ok {
		return counter.Packets, nil
	}
	return 0, fmt.Errorf("read the counter %s of the nftables table %s: %w", probesCounter, gatewayTable.Name, err)
}

// admission returns the commands that let packets like a probe past what dropped it.
func admission(keyword string, d Drop, tun string, p Probe) string {
	byIptables := keyword != "inet" && d.Table == "filter"
	insert := fmt.Sprintf("nft insert rule %s %s %s", keyword, d.Table, d.Chain)
	switch {
	case d.Table == "firewalld":
		return firewalldAdmission(d.Chain, tun, p)
	case byIptables && d.underUfw && p.Query:
		return fmt.Sprintf("ufw allow in on %s to any port %d", tun, p.DNSPort)
	case byIptables && d.underUfw:
		return "ufw route allow in on " + tun
	case byIptables:
		return iptablesAdmission(iptables(d.Family), tun, p)
	case p.Query:
		return fmt.Sprintf("%s iifname %s meta l4proto '{ tcp, udp }' th dport %d accept", insert, tun, p.DNSPort)
	default:
		return fmt.Sprintf("%[1]s iifname %[2]s accept && %[1]s oifname %[2]s ct state established,related accept", insert, tun)
	}
}

// firewalldAdmission gives the TUN a zone of its own, since a policy for the default zone would open the uplink too.
func firewalldAdmission(chain, tun string, p Probe) string {
	ports := fmt.Sprintf("--add-port=%[1]d/udp --add-port=%[1]d/tcp", p.DNSPort)
	changes := []string{
		"--new-zone=mesh", "--zone=mesh --add-interface=" + tun, "--zone=mesh --add-service=ssh", "--zone=mesh " + ports,
		"--new-policy=mesh-out", "--policy=mesh-out --add-ingress-zone=mesh", "--policy=mesh-out --add-egress-zone=ANY", "--policy=mesh-out --set-target=ACCEPT",
	}
	if zone, named := strings.CutPrefix(chain, "filter_IN_"); named && p.Query {
		changes = []string{"--zone=" + zone + " " + ports}
	}
	const permanently = "firewall-cmd --permanent "
	return permanently + strings.Join(changes, " && "+permanently) + " && firewall-cmd --reload"
}

func iptablesAdmission(program, tun string, p Probe) string {
	if p.Query {
		return fmt.Sprintf("%[1]s -I INPUT -i %[2]s -p udp --dport %[3]d -j ACCEPT && %[1]s -I INPUT -i %[2]s -p tcp --dport %[3]d -j ACCEPT", program, tun, p.DNSPort)
	}
	return fmt.Sprintf("%[1]s -I FORWARD -i %[2]s -j ACCEPT && %[1]s -I FORWARD -o %[2]s -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT", program, tun)
}
