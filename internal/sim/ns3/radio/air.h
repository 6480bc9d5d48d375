// Where the stations are, and who hears whom.
#pragma once

#include "ns3/mobility-model.h"
#include "ns3/propagation-delay-model.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/random-variable-stream.h"
#include "ns3/simulator.h"
#include "ns3/yans-wifi-channel.h"
#include "ns3/yans-wifi-phy.h"

#include <map>
#include <vector>

using namespace ns3;

// Track moves a station in straight lines through the waypoints that it is given.
class Track : public MobilityModel {
public:
  struct Waypoint {
    int64_t ns;
    double x, y;
  };
  std::vector<Waypoint> waypoints;
  std::map<uint32_t, double> links; // of a graph: who hears this station, and the share lost
  uint32_t station = 0;

  Vector At(int64_t ns) const {
    if (waypoints.empty()) return Vector();
    while (leg + 1 < waypoints.size() && waypoints[leg + 1].ns <= ns) leg++;
    const Waypoint &a = waypoints[leg];
    if (leg + 1 == waypoints.size()) return Vector(a.x, a.y, 0);
    const Waypoint &b = waypoints[leg + 1];
    double part = double(ns - a.ns) / double(b.ns - a.ns);
    return Vector(a.x + (b.x - a.x) * part, a.y + (b.y - a.y) * part, 0);
  }

private:
  Vector DoGetPosition() const override { return At(Simulator::Now().GetNanoSeconds()); }
  void DoSetPosition(const Vector &) override {}
  Vector DoGetVelocity() const override { return Vector(); }
  mutable size_t leg = 0;
};

// Fading loses a link's share of frames outright. The rest arrive at full
// power, so that any two which overlap collide.
class Fading : public PropagationLossModel {
public:
  double loss = 0; // on a field

private:
  double DoCalcRxPower(double dbm, Ptr<MobilityModel> a, Ptr<MobilityModel> b) const override {
    const auto &links = StaticCast<Track>(a)->links;
    double share = links.empty() ? loss : links.at(StaticCast<Track>(b)->station);
    return share > 0 && chance->GetValue() < share ? -1000 : dbm;
  }
  int64_t DoAssignStreams(int64_t) override { return 0; }
  Ptr<UniformRandomVariable> chance = CreateObject<UniformRandomVariable>();
};

// Air gives each sender a channel that holds only the stations in its range.
// On one shared channel, ns-3 would copy every frame to every station.
class Air {
public:
  double range = 0; // zero for a graph
  Ptr<Fading> fading = CreateObject<Fading>();
  std::vector<Ptr<Track>> tracks;
  std::vector<Ptr<YansWifiPhy>> phys;

  Ptr<YansWifiChannel> NewChannel() {
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(fading);
    channel->SetPropagationDelayModel(delay);
    return channel;
  }

  // Tune must be called just before a station transmits.
  void Tune(uint32_t from) {
    std::vector<uint32_t> near = InRange(from);
    auto known = audiences.find(from);
    if (known != audiences.end() && known->second == near) return;
    auto channel = NewChannel();
    phys[from]->SetChannel(channel);
    for (uint32_t n : near) channel->Add(phys[n]);
    audiences[from] = near;
  }

private:
  std::vector<uint32_t> InRange(uint32_t from) const {
    std::vector<uint32_t> near;
    for (const auto &link : tracks[from]->links) near.push_back(link.first);
    int64_t now = Simulator::Now().GetNanoSeconds();
    Vector here = tracks[from]->At(now);
    for (uint32_t n = 0; range > 0 && n < tracks.size(); n++) {
      Vector there = tracks[n]->At(now);
      double dx = here.x - there.x, dy = here.y - there.y;
      if (n != from && dx * dx + dy * dy <= range * range) near.push_back(n);
    }
    return near;
  }

  Ptr<PropagationDelayModel> delay = CreateObject<ConstantSpeedPropagationDelayModel>();
  std::map<uint32_t, std::vector<uint32_t>> audiences;
};
