package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestSharingNeedsRoomForItsDefaultRoutes(t *testing.T) {
	announce := "announce=0.0.0.0/0"
	for i := range 14 {
		announce += fmt.Sprintf(",192.168.%d.0/24", i)
	}
	if c := load(t, Source{Set: []string{"share_uplink=true", announce}}); len(c.Node.Announced()) != 16 {
		t.Errorf("it announces %v", c.Node.Announced())
	}
	_, err := Load(Source{Set: []string{"share_uplink=true", announce + ",192.168.99.0/24"}})
	if !strings.Contains(fmt.Sprint(err), "with share_uplink it can have at most 14 networks") {
		t.Errorf("with 15 networks: %v", err)
	}
}
