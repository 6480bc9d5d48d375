package config

import (
	"testing"

	"github.com/pelletier/go-toml/v2"
)

const scenario = `seed = 7 # not meshd's
[meshd]
routing.paths = 2
mesh_key_file = "../Mesh.key"
[meshd.trust]
threshold = 0.4

[[node]]
name = "a"

[[node]]
meshd = { trust.threshold = 0.3 }

[[node]]
[node.meshd]
routing.paths = 9
trust.required = 0.4
monitr = true
`

func TestSettingsInsideAnotherFile(t *testing.T) {
	enter(t)
	write(t, "sim/town.toml", "")
	d, err := ParseDocument("sim/town.toml", []byte(editors["UTF-16LE"](scenario)))
	if err != nil {
		t.Fatal(err)
	}
	var own struct{ Seed int }
	if err := toml.Unmarshal(d.TOML(), &own); err != nil || own.Seed != 7 {
		t.Errorf("the owner reads %+v, %v", own, err)
	}

	want := Default()
	want.Node.Paths, want.Node.Trust.Threshold, want.Node.Retries = 2, 0.3, 1
	want.MeshKeyFile, want.Node.MeshKey = "sim/../Mesh.key", []byte(secret)
	got, err := d.Load([]string{"meshd", "node.0.meshd", "node.1.meshd", "node.9.meshd"}, []string{"routing.retries=1"})
	if err != nil {
		t.Fatal(err)
	}
	same(t, got, want)

	_, err = d.Load([]string{"meshd", "node.2.meshd", "seed"}, nil)
	sameError(t, err,
		"sim/town.toml:1: seed is 7; it must be a table of meshd's settings",
		"sim/town.toml:16: routing.paths is 9; it must be a whole number between 1 and 8",
		"sim/town.toml:17: trust.required is 0.4; it must be above trust.threshold, which is 0.4",
		"sim/town.toml:18: unknown key monitr; did you mean monitor?")
}
