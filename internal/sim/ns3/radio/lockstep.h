// What this program says to meshd. Package ns3 describes the conversation.
#pragma once

#include "ns3/flow-id-tag.h"
#include "ns3/packet.h"
#include "ns3/simulator.h"

#include <cinttypes>
#include <cstdio>
#include <functional>
#include <map>
#include <string>

using namespace ns3;

// A packet carries no payload, only its size and the number by which meshd
// knows it. The number's top bit is a flag.
constexpr uint32_t FLAG = 1u << 31;

inline Ptr<Packet> NumberedPacket(uint32_t number, uint32_t size) {
  auto packet = Create<Packet>(size);
  packet->AddPacketTag(FlowIdTag(number));
  return packet;
}

// NumberOf returns 0 for a packet that ns-3 made itself.
inline uint32_t NumberOf(Ptr<const Packet> packet) {
  FlowIdTag tag;
  return packet->PeekPacketTag(tag) ? tag.GetFlowId() : 0;
}

class Lockstep {
public:
  Time latency;               // from an event until meshd can act on it
  std::function<void()> turn; // reads meshd's next commands

  void RunUntil(Time t) {
    due = t;
    pause = Simulator::Schedule(t - Simulator::Now(), &Lockstep::Pause, this);
  }

  void Report(const char *event, uint32_t station, uint32_t number, uint32_t value = 0) {
    Time now = Simulator::Now();
    printf("%s %" PRId64 " %u %u %u\n", event, now.GetNanoSeconds(), station, number & ~FLAG, value);
    if (now + latency < due) {
      Simulator::Remove(pause);
      RunUntil(now + latency);
    }
  }

  void Count(const std::string &name, int64_t amount) {
    totals[name].first++;
    totals[name].second += amount;
  }

  void Finish() {
    for (const auto &[name, total] : totals) printf("%s %" PRId64 " %" PRId64 "\n", name.c_str(), total.first, total.second);
    fflush(stdout);
  }

private:
  void Pause() {
    printf("now %" PRId64 "\n", Simulator::Now().GetNanoSeconds());
    fflush(stdout);
    turn();
  }

  Time due;
  EventId pause;
  std::map<std::string, std::pair<int64_t, int64_t>> totals;
};
