package wire_test

import (
	"net/netip"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

func multicastExamples() []example {
	group := netip.MustParseAddr("239.2.3.1")
	packet := source.SignPacket(wire.GroupPacket{
		GroupFlow: wire.GroupFlow{Group: group, Stream: 41}, Number: 9, Flood: true, Recent: 2,
		Payload: ip.Build(netip.MustParseAddr("10.77.0.1"), group, ip.UDP, packet4[ip.Header4:]),
	})
	branch := wire.Branch{Parent: relay.ID().Short(), Depth: 2, Wanted: true, Latest: 9, Kept: 0b101, Missing: 0b10}
	whole := &wire.Multicast{Packet: packet, Branch: branch, Children: []wire.ShortID{target.ID().Short()}, Relays: []wire.ShortID{relay.ID().Short()}}
	return []example{
		broadcast("multicast", whole),
		broadcast("multicast-part", &wire.Part{Serial: 5, Count: 2, Bytes: wire.AppendMessage(nil, whole)[:100]}),
		unicast("interest", &wire.Interest{GroupFlow: packet.GroupFlow, Branch: branch}),
	}
}
