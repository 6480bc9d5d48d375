package control

import (
	"fmt"

	"meshd/internal/proto/trouble"
)

// Warning words a trouble of the core as every warning is worded: its cause, a semicolon, and its fix.
func Warning(t trouble.Trouble, name Directory) string {
	switch t := t.(type) {
	case trouble.OtherMeshKey:
		return fmt.Sprintf("%s has %s, so the two cannot be neighbours; if it belongs to this mesh, give both the same mesh_key_file and restart meshd",
			nodeAt(t.Neighbor), choose(t.Closed, "another mesh key or none", "a mesh key and this node has none"))
	case trouble.OtherPrefix:
		return prefixWarning(t)
	case trouble.Unaccepted:
		if t.Clash.IsValid() {
			return fmt.Sprintf("this gateway does not serve %v, the network behind %s, because it overlaps %v here; renumber one of the two",
				t.Network, Peer{t.Behind, name(t.Behind)}.label(), t.Clash)
		}
		return fmt.Sprintf("this node drops the packets from %[1]v, the network behind %[2]s, because accept does not cover it; "+
			"if it may send here, add %[1]v to accept on this node and reload meshd", t.Network, Peer{t.Behind, name(t.Behind)}.label())
	case trouble.UnacceptedBy:
		if t.Clashes {
			return fmt.Sprintf("the gateway %s does not serve this node's network %v, because it overlaps one of the gateway's own; renumber one of the two",
				Peer{t.Node, name(t.Node)}.label(), t.Network)
		}
		return fmt.Sprintf("%[2]s drops the packets from this node's network %[1]v, because its accept does not cover it; "+
			"add %[1]v to accept on that node and reload meshd there", t.Network, Peer{t.Node, name(t.Node)}.label())
	case trouble.NoReturn:
		if t.HasNAT {
			return fmt.Sprintf("nothing comes back for the packets from %v that leave by the shared uplink; "+
				"see whether this host reaches the Internet itself, and whether its firewall forwards the packets and their answers", t.Network)
		}
		return fmt.Sprintf("nothing comes back for the packets from %v that leave by this gateway's default route, so it probably has no NAT for them; "+
			"set share_uplink = true, or masquerade them on the uplink, or route that network back here from upstream, and let them through the firewall", t.Network)
	case trouble.CannotDecrypt:
		return fmt.Sprintf("%s cannot decrypt and encrypt is set, so this node sends it nothing that must be encrypted; "+
			"upgrade meshd on that node, or turn encrypt off here", Peer{t.Node, name(t.Node)}.label())
	case trouble.Unencrypted:
		return fmt.Sprintf("this node drops the packets from %s, because they are not encrypted and encrypt is set; "+
			"upgrade meshd on that node, or turn encrypt off here", Peer{t.Node, name(t.Node)}.label())
	case trouble.SharedName:
		if t.Gone {
			return fmt.Sprintf("node %v had the name %s first, so this node is reached as %s; "+
				"that node has gone, and the name passes to this one when it has been away for an hour", t.Rival, t.Name, t.Ours)
		}
		return fmt.Sprintf("node %v is also named %s, so this node is reached as %s and that one as %s; "+
			"give one of them another host name or name key, and reload meshd there", t.Rival, t.Name, t.Ours, t.Theirs)
	case trouble.MulticastRationed:
		return fmt.Sprintf("programs on this host send more multicast than its ration of %d packets or %d kB a second, so the rest is dropped; "+
			"lower their rate, or send that traffic as unicast", t.Packets, t.Bytes/1000)
	case trouble.Full:
		table := tables[t.Table]
		return fmt.Sprintf("the table of %s%s is full at %d, so %s; %s", table.name, choose(t.Interface != "", " on "+t.Interface, ""), t.Size, table.effect, table.fix)
	}
	return string(t.Kind())
}

func nodeAt(n trouble.Neighbor) string {
	return fmt.Sprintf("the node at %v on %s", n.MAC, n.Interface)
}

func prefixWarning(t trouble.OtherPrefix) string {
	key, family := "ipv4_prefix", "IPv4"
	if t.Ours.Addr().Is6() {
		key, family = "ipv6_prefix", "IPv6"
	}
	cause := fmt.Sprintf("has the %s %v and this node has %v", key, t.Theirs, t.Ours)
	if !t.Theirs.IsValid() {
		cause = fmt.Sprintf("has the address %v, outside this node's %s %v", t.Stray, key, t.Ours)
	}
	return fmt.Sprintf("%s %s, so %s between them may fail; give every node the same %s and restart meshd", nodeAt(t.Neighbor), cause, family, key)
}

const findScanner = "look for a host that scans the mesh, or for much traffic to nodes that are off"

var tables = [trouble.Tables]struct{ name, effect, fix string }{
	trouble.Neighbors:   {"neighbours", "some nodes in range have no direct link to this one", "spread the nodes over more channels or switches"},
	trouble.Nodes:       {"known nodes", "idle ones are forgotten early", "divide the mesh, or close it with mesh_key_file if strangers fill it"},
	trouble.Networks:    {"announced networks", "further ones cannot be reached", "announce fewer and wider prefixes, or narrow accept on this node"},
	trouble.Discoveries: {"route discoveries", "further destinations must wait", findScanner},
	trouble.HeldPackets: {"packets that wait for a route", "further ones are dropped", findScanner},
	trouble.Flows:       {"watched flows", "the relays of further ones are not checked", "spread the traffic over more relays"},
	trouble.SplitPaths:  {"split paths", "the idlest are closed", "use the split strategy for less traffic, or raise split.interval"},
	trouble.Consents:    {"open consents", "further priced traffic to this node is not paid for", "use the priced strategy for less traffic"},

	trouble.MulticastFlows: {"multicast flows", "the idlest are closed and must be flooded again", "send to fewer groups, or from fewer nodes"},
	trouble.EncryptedListeners: {
		"listeners that are sent encrypted multicast", "further ones get none from this node", "have fewer nodes join the group, or turn encrypt off on them and here",
	},
}
