// ns-3's own AODV and OLSR, under relays that pass control packets on but harm data.
#pragma once

#include "lockstep.h"

#include "ns3/aodv-helper.h"
#include "ns3/inet-socket-address.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/ipv4-header.h"
#include "ns3/olsr-helper.h"
#include "ns3/random-variable-stream.h"
#include "ns3/traffic-control-layer.h"
#include "ns3/udp-socket-factory.h"
#include "ns3/wifi-mac.h"
#include "ns3/wifi-net-device.h"

#include <vector>

class Baseline {
public:
  struct Conduct {
    double drop = 0, alter = 0;
  };
  std::map<uint32_t, Conduct> conducts;

  explicit Baseline(Lockstep &lockstep) : lockstep(lockstep) {}

  void Install(const std::string &protocol, NodeContainer nodes, NetDeviceContainer devices) {
    InternetStackHelper stack;
    stack.SetIpv6StackInstall(false);
    if (protocol == "aodv") stack.SetRoutingHelper(AodvHelper());
    else stack.SetRoutingHelper(OlsrHelper());
    stack.Install(nodes);
    addresses = Ipv4AddressHelper("10.77.0.0", "255.255.0.0").Assign(devices);
    for (uint32_t n = 0; n < nodes.GetN(); n++) {
      auto socket = Socket::CreateSocket(nodes.Get(n), UdpSocketFactory::GetTypeId());
      socket->Bind(InetSocketAddress(Ipv4Address::GetAny(), DATA_PORT));
      socket->SetIpRecvTtl(true);
      socket->SetRecvCallback(MakeCallback(&Baseline::Arrive, this));
      sockets.push_back(socket);
      auto device = DynamicCast<WifiNetDevice>(devices.Get(n));
      device->GetMac()->TraceConnectWithoutContext("MacTx", MakeCallback(&Baseline::Count, this));
      if (conducts.count(n)) device->SetReceiveCallback(MakeCallback(&Baseline::Misbehave, this));
    }
  }

  void Send(uint32_t from, uint32_t to, uint32_t number, uint32_t size) {
    sockets[from]->SendTo(NumberedPacket(number, size), 0, InetSocketAddress(addresses.GetAddress(to), DATA_PORT));
  }

private:
  static constexpr uint16_t DATA_PORT = 9, AODV_PORT = 654;
  static constexpr uint32_t FIRST_TTL = 64, LLC = 8, ETHERNET = 14;

  // Here a flagged packet is an altered one.
  void Arrive(Ptr<Socket> socket) {
    while (Ptr<Packet> packet = socket->Recv()) {
      SocketIpTtlTag ttl;
      packet->PeekPacketTag(ttl);
      uint32_t number = NumberOf(packet);
      if (!(number & FLAG)) lockstep.Report("arrived", socket->GetNode()->GetId(), number, FIRST_TTL + 1 - ttl.GetTtl());
    }
  }

  bool Misbehave(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t type, const Address &from) {
    uint32_t station = device->GetNode()->GetId(), number = NumberOf(packet);
    Ipv4Header ip;
    if (number != 0 && packet->PeekHeader(ip) && ip.GetDestination() != addresses.GetAddress(station)) {
      if (chance->GetValue() < conducts[station].drop) {
        lockstep.Report("dropped", station, number);
        return true;
      }
      if (chance->GetValue() < conducts[station].alter) {
        lockstep.Report("altered", station, number);
        auto altered = packet->Copy();
        FlowIdTag tag(number | FLAG);
        altered->ReplacePacketTag(tag);
        packet = altered;
      }
    }
    device->GetNode()->GetObject<TrafficControlLayer>()->Receive(device, packet, type, from, device->GetAddress(), NetDevice::PACKET_HOST);
    return true;
  }

  void Count(Ptr<const Packet> packet) { lockstep.Count(Name(packet), packet->GetSize() - LLC + ETHERNET); }

  static const char *Name(Ptr<const Packet> packet) {
    uint8_t bytes[LLC + 29] = {};
    packet->CopyData(bytes, sizeof bytes);
    const uint8_t *ip = bytes + LLC, *udp = ip + 20;
    if (NumberOf(packet) != 0) return "data";
    if (bytes[LLC - 1] == 0x06) return "arp";
    if (ip[9] != 17) return "icmp";
    if ((udp[2] << 8 | udp[3]) != AODV_PORT) return "olsr";
    switch (udp[8]) {
    case 1: return "request";
    case 2: return ip[18] == 255 && ip[19] == 255 ? "hello" : "reply";
    case 3: return "error";
    default: return "ack";
    }
  }

  Lockstep &lockstep;
  Ipv4InterfaceContainer addresses;
  std::vector<Ptr<Socket>> sockets;
  Ptr<UniformRandomVariable> chance = CreateObject<UniformRandomVariable>();
};
