// 802.11b ad-hoc stations for "meshd sim". This program routes nothing: it
// carries the frames that it is told to, or runs one of ns-3's own protocols.
#include "air.h"
#include "baseline.h"
#include "lockstep.h"

#include "ns3/rng-seed-manager.h"
#include "ns3/string.h"
#include "ns3/txop.h"
#include "ns3/uinteger.h"
#include "ns3/wifi-mac-helper.h"
#include "ns3/wifi-mac-queue.h"
#include "ns3/wifi-psdu.h"
#include "ns3/yans-wifi-helper.h"

#include <iostream>

// As many waiting frames as the daemon takes for congestion.
constexpr uint32_t LONG_BACKLOG = 32;
constexpr uint16_t ETHER_TYPE = 0x88b5;

class Radios {
public:
  explicit Radios(uint32_t stations) {
    nodes.Create(stations);
    for (uint32_t n = 0; n < stations; n++) {
      air.tracks.push_back(CreateObject<Track>());
      air.tracks[n]->station = n;
      nodes.Get(n)->AggregateObject(air.tracks[n]);
    }
    int64_t latency;
    std::cin >> protocol >> mode >> tries >> air.range >> air.fading->loss >> latency;
    lockstep.latency = NanoSeconds(latency);
    lockstep.turn = [this] { Obey(); };
  }

  // Obey carries out commands up to the next "run" or "end".
  void Obey() {
    std::string command;
    while (std::cin >> command && command != "end") {
      int64_t ns;
      if (command == "run" && std::cin >> ns) return lockstep.RunUntil(NanoSeconds(ns));
      if (command == "send") Send();
      else if (command == "start") Install();
      else Describe(command);
    }
    lockstep.Finish();
    _Exit(command == "end" ? 0 : 1); // taking the stations apart would only waste time
  }

private:
  void Describe(const std::string &command) {
    uint32_t station, other;
    std::cin >> station;
    Track &track = *air.tracks.at(station);
    if (command == "waypoint") {
      auto &w = track.waypoints.emplace_back();
      std::cin >> w.ns >> w.x >> w.y;
    } else if (command == "link" && std::cin >> other) {
      std::cin >> track.links[other];
    } else if (command == "conduct") {
      std::cin >> baseline.conducts[station].drop >> baseline.conducts[station].alter;
    } else {
      NS_FATAL_ERROR("unknown command " << command);
    }
  }

  void Install() {
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211b);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue(mode), "ControlMode",
                                 StringValue("DsssRate1Mbps"), "MaxSsrc", UintegerValue(tries));
    YansWifiPhyHelper phy;
    phy.SetChannel(air.NewChannel());
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    devices = wifi.Install(phy, mac, nodes);
    for (uint32_t n = 0; n < nodes.GetN(); n++) {
      auto device = Device(n);
      air.phys.push_back(DynamicCast<YansWifiPhy>(device->GetPhy()));
      device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin", MakeBoundCallback(&Begin, this, n));
      device->GetRemoteStationManager()->TraceConnectWithoutContext("MacTxDataFailed", MakeCallback(&Radios::Retry, this));
      device->GetMac()->TraceConnectWithoutContext("DroppedMpdu", MakeBoundCallback(&Dropped, this, n));
      if (protocol == "frames") {
        device->GetMac()->TraceConnectWithoutContext("AckedMpdu", MakeBoundCallback(&Acknowledged, this, n));
        device->SetPromiscReceiveCallback(MakeCallback(&Radios::Hear, this));
      }
    }
    if (protocol != "frames") baseline.Install(protocol, nodes, devices);
  }

  void Send() {
    int64_t ns;
    int32_t to; // -1 for all
    uint32_t from, number, size, overheard;
    std::cin >> ns >> from >> to >> number >> size >> overheard;
    Simulator::ScheduleWithContext(from, NanoSeconds(ns) - Simulator::Now(), &Radios::Transmit, this, from, to,
                                   overheard ? number | FLAG : number, size);
  }

  void Transmit(uint32_t from, int32_t to, uint32_t number, uint32_t size) {
    if (protocol != "frames") return baseline.Send(from, to, number, size);
    auto device = Device(from);
    device->Send(NumberedPacket(number, size), to < 0 ? device->GetBroadcast() : Device(to)->GetAddress(), ETHER_TYPE);
    if (device->GetMac()->GetTxop()->GetWifiMacQueue()->GetNPackets() >= LONG_BACKLOG) lockstep.Report("backlog", from, number);
  }

  // Here a flagged frame is one that bystanders care about.
  bool Hear(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t, const Address &, const Address &, NetDevice::PacketType type) {
    uint32_t number = NumberOf(packet);
    if (type != NetDevice::PACKET_OTHERHOST || number & FLAG) lockstep.Report("heard", device->GetNode()->GetId(), number);
    return true;
  }

  static void Begin(Radios *r, uint32_t station, WifiConstPsduMap psdus, WifiTxVector vector, double) {
    r->air.Tune(station);
    r->lockstep.Count("airtime", WifiPhy::CalculateTxDuration(psdus, vector, WIFI_PHY_BAND_2_4GHZ).GetNanoSeconds());
  }

  static void Acknowledged(Radios *r, uint32_t station, Ptr<const WifiMpdu> mpdu) {
    r->lockstep.Report("acknowledged", station, NumberOf(mpdu->GetPacket()));
  }

  static void Dropped(Radios *r, uint32_t station, WifiMacDropReason why, Ptr<const WifiMpdu> mpdu) {
    r->lockstep.Report(why == WIFI_MAC_DROP_REACHED_RETRY_LIMIT ? "failed" : "overflowed", station, NumberOf(mpdu->GetPacket()));
  }

  void Retry(Mac48Address) { lockstep.Count("retries", 0); }

  Ptr<WifiNetDevice> Device(uint32_t n) { return StaticCast<WifiNetDevice>(devices.Get(n)); }

  std::string protocol, mode;
  uint32_t tries = 0;
  NodeContainer nodes;
  NetDeviceContainer devices;
  Air air;
  Lockstep lockstep;
  Baseline baseline{lockstep};
};

int main() {
  std::ios::sync_with_stdio(false);
  uint64_t seed;
  uint32_t stations;
  if (!(std::cin >> seed >> stations)) return 1;
  RngSeedManager::SetRun(seed);
  Radios radios(stations);
  radios.Obey();
  Simulator::Run();
}
