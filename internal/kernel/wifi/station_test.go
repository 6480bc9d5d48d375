package wifi

import (
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

func within(e *netlink.AttributeEncoder, kind uint16, fill func(*netlink.AttributeEncoder)) {
	e.Nested(kind, func(inner *netlink.AttributeEncoder) error { fill(inner); return nil })
}

func TestAStationsSpeedIsItsExpectedThroughputOrHalfItsBitRate(t *testing.T) {
	answer := netlink.NewAttributeEncoder()
	within(answer, unix.NL80211_ATTR_STA_INFO, func(info *netlink.AttributeEncoder) {
		info.Uint32(unix.NL80211_STA_INFO_EXPECTED_THROUGHPUT, 12_000)
	})
	data, err := answer.Encode()
	got := [...]wire.Speed{throughput(data, 72e6), throughput(nil, 72e6), throughput(nil, 0)}
	if want := [...]wire.Speed{wire.SpeedOf(12e6), wire.SpeedOf(36e6), 0}; got != want || err != nil {
		t.Errorf("got %v, want %v; %v", got, want, err)
	}
}

func TestAStationsQueuesAreSummed(t *testing.T) {
	answer := netlink.NewAttributeEncoder()
	within(answer, unix.NL80211_ATTR_STA_INFO, func(info *netlink.AttributeEncoder) {
		within(info, unix.NL80211_STA_INFO_TID_STATS, func(classes *netlink.AttributeEncoder) {
			within(classes, 17, func(class *netlink.AttributeEncoder) { class.Uint64(unix.NL80211_TID_STATS_TX_MSDU, 9) })
			for _, number := range []uint16{1, 7} {
				within(classes, number, func(class *netlink.AttributeEncoder) {
					within(class, unix.NL80211_TID_STATS_TXQ_STATS, func(queue *netlink.AttributeEncoder) {
						queue.Uint32(unix.NL80211_TXQ_STATS_BACKLOG_BYTES, 30000)
						queue.Uint32(unix.NL80211_TXQ_STATS_BACKLOG_PACKETS, 20)
						queue.Uint32(unix.NL80211_TXQ_STATS_DROPS, 3)
						queue.Uint32(unix.NL80211_TXQ_STATS_OVERLIMIT, 1)
					})
				})
			}
		})
	})
	data, err := answer.Encode()
	var with, without Station
	with.addQueues(data)
	without.addQueues(nil)
	if want := (Station{HasQueue: true, Backlog: 40, Drops: 8}); with != want || without != (Station{}) || err != nil {
		t.Errorf("got %+v, and with no queues %+v; %v", with, without, err)
	}
}
