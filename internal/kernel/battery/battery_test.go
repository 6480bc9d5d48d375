package battery

import (
	"testing"
	"testing/fstest"
)

func TestOnlyTheHostsOwnBatteriesCount(t *testing.T) {
	supplies := fstest.MapFS{}
	add := func(name string, files map[string]string) {
		for file, text := range files {
			supplies[name+"/"+file] = &fstest.MapFile{Data: []byte(text + "\n")}
		}
	}
	add("AC", map[string]string{"type": "Mains", "capacity": "100"})
	add("mouse", map[string]string{"type": "Battery", "scope": "Device", "capacity": "3", "status": "Discharging"})
	add("bay", map[string]string{"type": "Battery", "present": "0", "capacity": "0"})
	add("mute", map[string]string{"type": "Battery", "status": "Discharging"})
	if charge, found := Read(supplies); found {
		t.Errorf("found %+v", charge)
	}
	add("BAT1", map[string]string{"type": "Battery", "capacity": "30", "status": "Charging"})
	if charge, found := Read(supplies); !found || charge != (Charge{Percent: 30}) {
		t.Errorf("one battery gives %+v, %v", charge, found)
	}
	add("BAT0", map[string]string{"type": "Battery", "capacity": "10", "status": "Discharging"})
	if charge, _ := Read(supplies); charge != (Charge{Percent: 20, Discharging: true}) {
		t.Errorf("two batteries give %+v", charge)
	}
}
